package store

import "encoding/binary"

// AppendUints appends numbers that [Decoder.Uint] reads.
func AppendUints(dst []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		dst = binary.AppendUvarint(dst, n)
	}
	return dst
}
