package input

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"unicode/utf16"
	"unicode/utf8"
)

// An encoding is a form of Unicode that a byte-order mark announces.
type encoding struct {
	name  string
	bom   []byte
	unit  int // bytes
	order binary.ByteOrder
}

// encodings lists UTF-32 first, because its little-endian byte-order mark starts with
// UTF-16's.
var encodings = []encoding{
	{"UTF-32", []byte{0xff, 0xfe, 0, 0}, 4, binary.LittleEndian},
	{"UTF-32", []byte{0, 0, 0xfe, 0xff}, 4, binary.BigEndian},
	{"UTF-16", []byte{0xff, 0xfe}, 2, binary.LittleEndian},
	{"UTF-16", []byte{0xfe, 0xff}, 2, binary.BigEndian},
}

// A decoder turns a stream that starts with a UTF-16 or UTF-32 byte-order mark into
// UTF-8, and passes any other stream through. Unlike the decoders of x/text, it never
// waits for more input while it holds a whole line, and it refuses malformed text
// instead of replacing it.
type decoder struct {
	source   io.Reader
	detected bool
	encoding *encoding // nil to pass through
	raw      []byte    // read, and not yet decoded
	decoded  bytes.Buffer
	err      error // to return once decoded is empty
}

func (d *decoder) Read(p []byte) (int, error) {
	for d.decoded.Len() == 0 {
		if d.err != nil {
			return 0, d.err
		}
		if d.detected && d.encoding == nil {
			return d.source.Read(p)
		}
		var n int
		n, d.err = d.source.Read(p)
		d.raw = append(d.raw, p[:n]...)
		if !d.detected {
			d.detect()
		}
		if d.encoding != nil {
			d.decode()
		}
	}
	return d.decoded.Read(p)
}

// detect chooses the encoding, unless the input so far could be the start of a
// byte-order mark.
func (d *decoder) detect() {
	for i, e := range encodings {
		if rest, ok := bytes.CutPrefix(d.raw, e.bom); ok {
			d.detected, d.encoding, d.raw = true, &encodings[i], rest
			return
		}
		if bytes.HasPrefix(e.bom, d.raw) && d.err == nil {
			return
		}
	}
	d.detected = true
	d.decoded.Write(d.raw)
}

// decode moves every whole character from raw to decoded.
func (d *decoder) decode() {
	rest := d.raw
	r, size := d.encoding.next(rest)
	for ; size > 0 && utf8.ValidRune(r); r, size = d.encoding.next(rest) {
		d.decoded.WriteRune(r)
		rest = rest[size:]
	}
	d.raw = d.raw[:copy(d.raw, rest)]
	if size > 0 || len(d.raw) > 0 && errors.Is(d.err, io.EOF) {
		d.err = malformedError(d.encoding.name)
	}
}

// A malformedError is the name of the encoding that the input claims, and does not keep to.
type malformedError string

func (e malformedError) Error() string {
	return fmt.Sprintf("the input has the mark of %s but is not valid %[1]s; use --verbatim or --whole for binary data", string(e))
}

// next returns the first character of text and its size, which is zero if the
// character is incomplete. The rune is not valid if the text is malformed.
func (e *encoding) next(text []byte) (rune, int) {
	if len(text) < e.unit {
		return 0, 0
	}
	if e.unit == 4 {
		return rune(e.order.Uint32(text)), 4
	}
	first := rune(e.order.Uint16(text))
	if !utf16.IsSurrogate(first) {
		return first, 2
	}
	if len(text) < 4 {
		return 0, 0
	}
	if r := utf16.DecodeRune(first, rune(e.order.Uint16(text[2:]))); r != utf8.RuneError {
		return r, 4
	}
	return first, 2
}
