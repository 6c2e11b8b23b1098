package boltfile

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

// resident returns the bytes of f's mapping that are in this process's memory.
func resident(t *testing.T, f *File) int64 {
	maps, err := os.ReadFile("/proc/self/smaps")
	if err != nil {
		t.Fatal(err)
	}
	_, rest, _ := strings.Cut(string(maps), f.Path())
	_, rest, _ = strings.Cut(rest, "\nRss:")
	var kibibytes int64
	if _, err := fmt.Sscan(rest, &kibibytes); err != nil {
		t.Fatal(err)
	}
	return kibibytes << 10
}

func TestReadingDoesNotKeepTheFileResident(t *testing.T) {
	const chunks = 5 * residentBytes / 2 / ChunkSize
	f := newFile(t, Write)
	if err := putChunks(t, f, chunks, 'a'); err != nil {
		t.Fatal(err)
	}
	if n := countChunks(f, 'a'); n != chunks {
		t.Fatalf("the file has %d of %d rows", n, chunks)
	}
	if size := resident(t, f); size > 3*residentBytes/2 {
		t.Errorf("%d MiB are resident", size>>20)
	}
}
