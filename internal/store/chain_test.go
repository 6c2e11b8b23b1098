package store

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/index"
)

// A chainRun is handles on a journal whose checkpoints can be held up. A segment that has only messages
// which have been read then leaves the chain before older ones, and idle handles never see it.
type chainRun struct {
	*testing.T
	path    string
	handles [5]*Store // the first has the inboxes
	inboxes [2]*Inbox
	unread  [2][]string
	sent    int
	row     string
	stalled bool // the first handle holds the checkpoint lock
}

func newChainRun(t *testing.T) *chainRun {
	r := &chainRun{T: t, path: filepath.Join(t.TempDir(), "db")}
	for i := range r.handles {
		r.handles[i] = openWithInterval(t, r.path, time.Hour)
	}
	for i := range r.inboxes {
		r.inboxes[i] = openInbox(t, r.handles[0])
	}
	t.Cleanup(r.resumeCheckpoints)
	return r
}

func (r *chainRun) stallCheckpoints() {
	r.stalled = r.stalled || r.handles[0].j.TryLockCheckpoint()
}

func (r *chainRun) resumeCheckpoints() {
	if r.stalled {
		r.handles[0].j.UnlockCheckpoint()
	}
	r.stalled = false
}

// write verifies the row, and replaces it unless it fails with result.
func (r *chainRun) write(s *Store, result error) {
	next := r.row + "x"
	err := s.Update(r.Context(), func(tx *Tx) error {
		if got := string(tx.Get("rows", []byte("key"))); got != r.row {
			r.Errorf("the row is %q, want %q", got, r.row)
		}
		tx.Put("rows", []byte("key"), []byte(next))
		return result
	})
	if !errors.Is(err, result) {
		r.Fatal(err)
	}
	if result == nil {
		r.row = next
	}
}

// send verifies the length of an inbox, and appends to it.
func (r *chainRun) send(s *Store, i int) {
	r.sent++
	err := s.Add(r.Context(), 100, func(tx *Tx) error {
		if n := tx.List(r.inboxes[i].name).Len(); n != uint64(len(r.unread[i])) {
			r.Errorf("before message %d the inbox has %d entries, want %d", r.sent, n, len(r.unread[i]))
		}
		tx.FanOut(tx.NewFanout([]Target{{List: r.inboxes[i].name}}), fmt.Append(nil, r.sent))
		return nil
	})
	if err != nil {
		r.Fatal(err)
	}
	r.unread[i] = append(r.unread[i], fmt.Sprint(r.sent))
}

func (r *chainRun) readAll(i int) {
	for _, want := range append(r.unread[i], "") {
		got := ""
		_, _, err := r.inboxes[i].Next(r.Context(), func(_, data, _ []byte) bool { got = string(data); return true })
		if got != want || err != nil {
			r.Fatalf("got %q and %v, want %q", got, err, want)
		}
	}
	r.unread[i] = nil
}

func (r *chainRun) seal(s *Store) {
	dberr.Must(s.View(r.Context(), func(*Tx) error {
		s.seal()
		return nil
	}))
}

func TestLateHandleFindsTheTailInASegmentThatHasGone(t *testing.T) {
	r := newChainRun(t)
	writer, late := r.handles[1], r.handles[2]
	r.stallCheckpoints()
	r.write(writer, nil) // so the first segment waits for a checkpoint
	for range 2 {
		r.send(writer, 0)
		r.readAll(0)
		r.seal(writer)
	}
	r.send(late, 0)
	r.readAll(0)
}

func TestSegmentsThatLeaveOutOfOrderAgainstModel(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			r, random := newChainRun(t), rand.New(rand.NewPCG(seed, 2))
			for range 3000 {
				// Later handles are idle for longer.
				h := random.IntN(1 + random.IntN(1+random.IntN(len(r.handles))))
				switch s, n := r.handles[h], random.IntN(200); {
				case n < 70:
					r.send(s, random.IntN(len(r.inboxes)))
				case n < 150:
					r.readAll(random.IntN(len(r.inboxes)))
				case n < 180 && len(s.sealedSegments()) < chainLimitAdds/2:
					r.stallCheckpoints()
					r.seal(s)
				case n < 180:
					r.resumeCheckpoints()
					dberr.Must(s.Checkpoint(t.Context()))
				case n < 190:
					r.write(s, nil)
				case n < 196:
					r.write(s, errRollBack)
				case h > 0:
					dberr.Must(s.Close())
					r.handles[h] = openWithInterval(t, r.path, time.Hour)
				}
			}
			r.resumeCheckpoints()
			dberr.Must(r.handles[1].Check(t.Context(), nil))
		})
	}
}

func TestObserverNoticesASegmentThatLeavesBeforeAnOlderOne(t *testing.T) {
	r := newChainRun(t)
	writer := r.handles[1]
	r.stallCheckpoints()
	r.write(writer, nil) // so the first segment waits for a checkpoint
	r.seal(writer)
	r.send(writer, 0)
	for _, change := range []struct {
		what   string
		do     func()
		stable bool
	}{
		{"a message is sent and read", func() { r.send(writer, 0); r.readAll(0) }, true},
		{"one segment goes and another comes", func() { r.seal(writer); r.send(writer, 0); r.readAll(0) }, false},
		{"a segment goes", func() { r.seal(writer) }, false},
		{"a segment comes and goes", func() { r.send(writer, 0); r.readAll(0); r.seal(writer) }, false},
	} {
		if _, stable := chainAfter(writer.j, change.do); stable != change.stable {
			t.Errorf("if %s, stable is %v", change.what, stable)
		}
	}
}

// The file's row of an inbox can fall so far behind that the cursor's 30 bits come round to it again.
func TestCheckpointAfterTheCursorHasLappedTheFile(t *testing.T) {
	r := newChainRun(t)
	s := r.handles[1]
	for range 100 {
		r.send(s, 0)
	}
	dberr.Must(s.Checkpoint(t.Context()))

	// This is all that is left of so many messages once they have been read.
	const sent = 1<<30 + 50
	slot, end := r.inboxes[0].endpoint.Slot(), Position{Seq: sent, Off: sent * 54}
	slot.BaseOff.Store(end.Off)
	slot.BaseSeq.Store(end.Seq)
	slot.Cursor.Store(index.Pack(end))

	r.write(s, nil)
	if err := errors.Join(s.Checkpoint(t.Context()), s.Check(t.Context(), nil)); err != nil {
		t.Error(err)
	}
}
