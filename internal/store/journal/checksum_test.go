package journal

import (
	"hash/crc32"
	"math/rand/v2"
	"testing"
)

func TestChecksumIsCRC32C(t *testing.T) {
	data := make([]byte, 400)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for size := range 300 {
		start, part := uint32(size)*0x9e3779b9, data[size%9:][:size]
		if got, want := Checksum(start, part), crc32.Update(start, crc32.MakeTable(crc32.Castagnoli), part); got != want {
			t.Fatalf("the sum of %d bytes is %#x, want %#x", size, got, want)
		}
	}
}
