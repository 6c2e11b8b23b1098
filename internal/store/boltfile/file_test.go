package boltfile

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"
)

const testBucket Bucket = "rows"

func newFile(t *testing.T, mode Mode) *File {
	t.Helper()
	path := filepath.Join(t.TempDir(), "test.db")
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	f, err := Open(t.Context(), path, mode, time.Second)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(f.Close)
	return f
}

// putChunks commits n rows, each a chunk of the byte fill.
func putChunks(t *testing.T, f *File, n int, fill byte) error {
	return f.Commit(t.Context(), func() (Meta, bool) {
		w, value := f.Writer(testBucket), bytes.Repeat([]byte{fill}, ChunkSize)
		for i := range uint32(n) {
			w.Put(Row{Key: binary.BigEndian.AppendUint32(nil, i), Value: value})
		}
		return BackupMeta(Format), true
	})
}

// countChunks returns how many rows f has that are a chunk of the byte fill.
func countChunks(f *File, fill byte) (n int) {
	c := f.Cursor(testBucket)
	for r := c.Seek([]byte{0}); r.Key != nil; r = c.Next() {
		if bytes.Count(r.Value, []byte{fill}) == ChunkSize {
			n++
		}
	}
	return n
}

// An emulator pays in memory for each page that is mapped.
func TestSnapshotOfASmallFileMapsLittle(t *testing.T) {
	if mapped := newFile(t, WriteWithSnapshot).mapped; mapped > 1<<30 {
		t.Errorf("%d MiB are mapped", mapped>>20)
	}
}

func TestCommitThatOutgrowsTheMappingWaitsForTheSnapshot(t *testing.T) {
	defer func(usual int64) { mapAhead = usual }(mapAhead)
	mapAhead = 128 << 10 // so 1 MiB is mapped
	f := newFile(t, WriteWithSnapshot)
	if err := putChunks(t, f, 2, 'a'); err != nil {
		t.Fatal(err)
	}
	snapshot, err := f.Snapshot()
	if err != nil {
		t.Fatal(err)
	}
	defer snapshot.Close()
	if err := putChunks(t, f, 2, 'b'); err != nil { // this one fits
		t.Fatal(err)
	}
	committed := make(chan error, 1)
	go func() { committed <- putChunks(t, f, 40, 'c') }()
	for stacks := make([]byte, 1<<20); !bytes.Contains(stacks[:runtime.Stack(stacks, true)], []byte("bbolt.(*DB).mmap(")); {
		select {
		case err := <-committed:
			t.Fatalf("the commit did not wait: %v", err)
		case <-time.After(time.Millisecond):
		}
	}
	if n := countChunks(snapshot, 'a'); n != 2 {
		t.Errorf("the snapshot has %d of its 2 rows", n)
	}
	snapshot.Close()
	if err := <-committed; err != nil {
		t.Fatal(err)
	}
	if n := countChunks(f, 'c'); n != 40 {
		t.Errorf("the file has %d of 40 rows", n)
	}
}
