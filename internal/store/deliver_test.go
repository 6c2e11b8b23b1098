package store

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// The maintenance tick closes a view of the database file that is out of date. Opening it again may
// have to wait for the file's lock.
func TestDeliverWaitsForTheFileWithItsContext(t *testing.T) {
	s := openWithInterval(t, filepath.Join(t.TempDir(), "db"), time.Hour)
	put := func(key string) {
		dberr.Must(s.Add(t.Context(), 100, func(tx *Tx) error {
			tx.Put("rows", []byte(key), []byte("value"))
			return nil
		}))
	}
	put("file")
	dberr.Must(s.Checkpoint(t.Context()))
	put("journal") // which starts a segment
	s.mu.Lock()
	s.closeView()
	s.mu.Unlock()
	file, err := os.Open(s.Path())
	dberr.Must(err)
	defer file.Close()
	dberr.Must(unix.Flock(int(file.Fd()), unix.LOCK_EX))

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err = s.Deliver(ctx, 1, nil, nil, func(tx *Tx) (*Fanout, []byte) {
		cancel()
		tx.Get("rows", []byte("file"))
		return nil, nil
	})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got the error %v", err)
	}
}
