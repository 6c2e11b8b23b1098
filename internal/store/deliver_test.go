package store

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// A routerFunc is a Router whose heads are the size of the payload and a colon.
type routerFunc func(*Tx) (*Fanout, Allowance)

func (r routerFunc) Route(tx *Tx, key string, size int) (*Fanout, []byte, Allowance) {
	f, room := r(tx)
	return f, r.Head(key, size), room
}

func (routerFunc) Head(_ string, size int) []byte { return fmt.Append(nil, size, ":") }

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
	_, _, err = s.Deliver(ctx, routerFunc(func(tx *Tx) (*Fanout, Allowance) {
		cancel()
		tx.Get("rows", []byte("file"))
		return nil, Allowance{}
	}), "key", nil, nil)
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got the error %v", err)
	}
}

// A streamTest has a writer that delivers to the one inbox of another handle.
type streamTest struct {
	*testing.T
	writer *Store
	inbox  *Inbox
	fanout *Fanout
	routed int // how often the router has been asked
}

func newStreamTest(t *testing.T) *streamTest {
	path := filepath.Join(t.TempDir(), "db")
	return &streamTest{T: t, writer: openWithInterval(t, path, time.Hour), inbox: openInbox(t, openWithInterval(t, path, time.Hour))}
}

func (t *streamTest) route(tx *Tx) (*Fanout, Allowance) {
	if t.routed++; t.fanout == nil {
		t.fanout = tx.NewFanout([]Target{{List: t.inbox.name}})
	}
	if !tx.AllAlive(t.fanout) {
		return nil, Allowance{}
	}
	return t.fanout, tx.Allow(1 << 30)
}

func (t *streamTest) deliver(payload string) (done bool, err error) {
	_, done, err = t.writer.Deliver(t.Context(), routerFunc(t.route), "key", []byte(payload), []byte("."))
	return done, err
}

// send delivers the payloads, and returns how often that took the router.
func (t *streamTest) send(payloads ...string) (routed int) {
	t.Helper()
	before := t.routed
	for _, payload := range payloads {
		if done, err := t.deliver(payload); !done || err != nil {
			t.Fatalf("the delivery of %q gives %v and %v", payload, done, err)
		}
	}
	return t.routed - before
}

// open makes room in the journal, and delivers until the appender is open.
func (t *streamTest) open() {
	t.Helper()
	dberr.Must(t.writer.Add(t.Context(), 100<<10, func(*Tx) error { return nil }))
	if t.send("first", "second"); t.send("third", "", "of another size") != 0 {
		t.Fatal("the appender is not used")
	}
	t.expect("5:first.", "6:second.", "5:third.", "0:.", "15:of another size.")
}

func (t *streamTest) expect(entries ...string) {
	t.Helper()
	for _, want := range append(entries, "") {
		got := ""
		_, _, err := t.inbox.Next(t.Context(), func(_, data, _ []byte) bool { got = string(data); return true })
		if got != want || err != nil {
			t.Fatalf("got %q and %v, want %q", got, err, want)
		}
	}
}

// Each of these may change the route or the room for it, or makes the writer's index start afresh.
func TestAppenderClosesWhenItsRouteOrRoomMayHaveChanged(t *testing.T) {
	put := func(s *Store, result error) error {
		return s.Update(context.Background(), func(tx *Tx) error {
			tx.Put("rows", []byte("key"), nil)
			return result
		})
	}
	for name, change := range map[string]func(*streamTest){
		"another handle commits": func(t *streamTest) { dberr.Must(put(t.inbox.s, nil)) },
		"the handle commits":     func(t *streamTest) { dberr.Must(put(t.writer, nil)) },
		"the handle rolls back": func(t *streamTest) {
			_ = put(t.writer, os.ErrInvalid)
			dberr.Must(t.writer.View(t.Context(), func(*Tx) error { return nil }))
		},
		"the file is rewritten": func(t *streamTest) { t.writer.j.Shared().Rewrites.Add(1) },
	} {
		t.Run(name, func(plain *testing.T) {
			t := newStreamTest(plain)
			t.open()
			if change(t); t.send("next") != 1 {
				t.Error("the router was not asked again")
			}
			t.send("last")
			t.expect("4:next.", "4:last.")
		})
	}
}

func TestAppenderClosesWithItsInbox(plain *testing.T) {
	t := newStreamTest(plain)
	t.open()
	dberr.Must(t.inbox.Close())
	if done, err := t.deliver("late"); done || err != nil {
		t.Errorf("a delivery to a closed inbox gives %v and %v", done, err)
	}
}

func TestShortcutsReportATruncatedJournal(plain *testing.T) {
	t := newStreamTest(plain)
	t.open()
	t.send("read", "at hand")
	_, _, err := t.inbox.Next(t.Context(), func(_, _, _ []byte) bool { return true })
	dberr.Must(err)
	dberr.Must(os.Truncate(t.writer.Path()+"-journal", journal.HeaderSize))
	if _, err := t.deliver("lost"); !errors.Is(err, ErrLost) {
		t.Errorf("the delivery gives %v", err)
	}
	if entry, taken, _ := readQuickly(t.inbox); taken {
		t.Errorf("the reader took %q", entry)
	}
	if _, _, err := t.inbox.Next(t.Context(), nil); !errors.Is(err, ErrLost) {
		t.Errorf("the reader gets %v", err)
	}
}
