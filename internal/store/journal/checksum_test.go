package journal

import (
	"bytes"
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

func TestShortJoinAgreesWithJoin(t *testing.T) {
	data, random := make([]byte, 400), rand.New(rand.NewPCG(3, 4))
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	part := func(most int) []byte { return data[random.IntN(200):][:random.IntN(most+1)] }
	for range 5000 {
		written, a, b, c, start := random.IntN(8), part(40), part(190), part(12), random.Uint32()
		size := written + len(a) + len(b) + len(c)
		got, want := bytes.Clone(data), bytes.Clone(data)
		gotSum, wantSum := shortJoin(start, got[:size], written, a, b, c), join(start, want[:size], written, a, b, c)
		if gotSum != wantSum || !bytes.Equal(got, want) {
			t.Fatalf("parts of %d, %d, %d and %d bytes give\n%#x %x, want\n%#x %x", written, len(a), len(b), len(c), gotSum, got, wantSum, want)
		}
	}
}
