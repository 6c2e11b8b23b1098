package store

import (
	"context"
	"encoding/binary"
	"errors"
	"path/filepath"
	"testing"
	"time"
)

// A process that may not write to the journal reads it without the write lock, beside a writer
// whose small segments keep being folded.
func TestPrivateHandleOnADatabaseInUse(t *testing.T) {
	writer, err := Open(filepath.Join(t.TempDir(), "db"), Options{JournalSize: 16 << 10, BusyTimeout: time.Minute})
	if err != nil {
		t.Fatal(err)
	}
	defer writer.Close()
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	committed := make(chan uint64)
	go func() {
		defer close(committed)
		for n := uint64(1); ; n++ {
			value := binary.BigEndian.AppendUint64(make([]byte, 1000), n)
			if writer.Add(ctx, 2*len(value), func(tx *Tx) error {
				tx.Put("pair", []byte("a"), value)
				tx.Put("pair", []byte("b"), value)
				return nil
			}) != nil {
				return
			}
			if n%20 == 0 {
				committed <- n
			}
		}
	}()
	defer func() {
		for stop(); <-committed != 0; {
		}
	}()
	for reads := 0; reads < 20; {
		least := <-committed
		s := newStore(writer.opts)
		s.path = writer.path
		if _, _, err := s.openPrivate(ctx, true); errors.Is(err, errChanged) {
			continue
		} else if err != nil {
			t.Fatal(err)
		}
		reads++
		err := s.View(ctx, func(tx *Tx) error {
			a, b := binary.BigEndian.Uint64(tx.Get("pair", []byte("a"))[1000:]), binary.BigEndian.Uint64(tx.Get("pair", []byte("b"))[1000:])
			if a != b || a < least || !tx.Alive(writer.Self()) {
				t.Errorf("read %d and %d after commit %d", a, b, least)
			}
			return nil
		})
		if err := errors.Join(err, s.Check(ctx, nil), s.Close()); err != nil {
			t.Fatal(err)
		}
	}
}
