package store

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// The disk may fill before the first checkpoint, so the reserve cannot wait for that.
func TestReserveCoversDataStillInTheJournal(t *testing.T) {
	const entry, total = 1 << 10, 3 << 20
	s := openWithInterval(t, filepath.Join(t.TempDir(), "db"), time.Hour)
	for range total / entry {
		dberr.Must(s.Add(t.Context(), entry, func(tx *Tx) error {
			tx.List(ListName{Bucket: "lists", Key: "a"}).Append(make([]byte, entry))
			return nil
		}))
	}
	shared := s.j.Shared()
	if used := shared.Used.Load(); used > total/2 {
		t.Fatalf("a checkpoint has made the file %d bytes long", used)
	}
	if got, want := shared.Allocated.Load(), total+reserveFor(total); got < want {
		t.Errorf("the file has %d bytes of disk, and needs %d", got, want)
	}
}
