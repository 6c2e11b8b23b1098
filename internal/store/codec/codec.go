// Package codec encodes and decodes the varints, length-prefixed fields and list
// positions that keys, rows and journal records are made of.
package codec

import "encoding/binary"

// AppendField appends a string with its length in front. As part of a key it is
// never empty and never the prefix of another field, so any name will do.
func AppendField[T ~string | ~[]byte](dst []byte, field T) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(field))), field...)
}

// AppendUints appends numbers that [Decoder.Uint] reads.
func AppendUints(dst []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		dst = binary.AppendUvarint(dst, n)
	}
	return dst
}

// AppendPosition appends what [Decoder.Position] reads.
func AppendPosition(dst []byte, p Position) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(dst, p.Seq), p.Off)
}

// A Decoder reads what [AppendField] and encoding/binary have appended. Past
// the end, or after anything malformed, it returns zeros and is no longer OK.
type Decoder struct {
	data []byte
	at   int
	bad  bool
}

// NewDecoder returns a Decoder for data.
func NewDecoder(data []byte) Decoder { return Decoder{data: data} }

// NewDecoderAt returns a Decoder for data that starts reading at offset.
func NewDecoderAt(data []byte, offset int) Decoder { return Decoder{data: data, at: offset} }

// Offset returns the index in the data of the next byte to read.
func (d *Decoder) Offset() int { return d.at }

// Fail marks the data as malformed, for a value that decodes but makes no sense.
func (d *Decoder) Fail() { d.bad = true }

// OK reports whether all reads so far were valid.
func (d *Decoder) OK() bool { return !d.bad }

// More reports whether anything is left to read.
func (d *Decoder) More() bool { return !d.bad && d.at < len(d.data) }

// Uint reads an unsigned varint.
func (d *Decoder) Uint() uint64 {
	if d.at < len(d.data) {
		if b := d.data[d.at]; b < 0x80 {
			d.at++
			return uint64(b)
		}
	}
	return d.longUint()
}

func (d *Decoder) longUint() uint64 {
	v, n := binary.Uvarint(d.data[d.at:])
	if n <= 0 {
		d.at, d.bad = len(d.data), true
		return 0
	}
	d.at += n
	return v
}

// Bytes reads n bytes, without copying them.
func (d *Decoder) Bytes(n uint64) []byte {
	if n > uint64(len(d.data)-d.at) {
		d.at, d.bad = len(d.data), true
		return nil
	}
	start := d.at
	d.at += int(n)
	return d.data[start:d.at:d.at]
}

// Field reads a field, without copying it.
func (d *Decoder) Field() []byte { return d.Bytes(d.Uint()) }

// Rest reads all that is left.
func (d *Decoder) Rest() []byte { return d.Bytes(uint64(len(d.data) - d.at)) }

// Position reads a list position.
func (d *Decoder) Position() Position { return Position{Seq: d.Uint(), Off: d.Uint()} }
