package codec

import "encoding/binary"

// A Body refers to a payload that is stored once, apart from the rows and list entries
// that have it. The zero Body stands for none.
type Body struct {
	ID   uint64
	Size uint32
}

// BodySize is the length of an encoded [Body].
const BodySize = 12

// None reports whether b is the zero Body.
func (b Body) None() bool { return b.ID == 0 }

// Append appends b's encoding.
func (b Body) Append(dst []byte) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(dst, b.ID), b.Size)
}

// ParseBody reads the first [BodySize] bytes of data.
func ParseBody(data []byte) Body {
	return Body{ID: binary.BigEndian.Uint64(data), Size: binary.BigEndian.Uint32(data[8:])}
}
