package store

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

func TestStalledReaderIsWaitedForOnce(t *testing.T) {
	s, ctx := openWithInterval(t, filepath.Join(t.TempDir(), "db"), time.Hour), t.Context()
	var in *Inbox
	dberr.Must(s.Update(ctx, func(tx *Tx) error {
		in = tx.OpenInbox("inboxes")
		for range 2 {
			tx.FanOut(tx.NewFanout([]Target{{List: in.name}}), []byte("entry"))
		}
		return nil
	}))
	worthWaiting := func() bool {
		var d *drain
		dberr.Must(s.View(ctx, func(*Tx) error {
			s.index.Seal()
			d = s.planDrain(true)
			return nil
		}))
		if d != nil {
			d.wait(ctx)
		}
		return d != nil
	}
	read := func() {
		_, _, err := in.Next(ctx, func(_, _, _ []byte) bool { return true })
		dberr.Must(err)
	}
	if !worthWaiting() || worthWaiting() {
		t.Error("a reader that does not read is to be waited for once")
	}
	if read(); !worthWaiting() {
		t.Error("a reader that has read again is to be waited for again")
	}
	if read(); worthWaiting() {
		t.Error("a reader with nothing to read is not to be waited for")
	}
}
