package store

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

func openInbox(t *testing.T, s *Store) (in *Inbox) {
	dberr.Must(s.Update(t.Context(), func(tx *Tx) error {
		in = tx.OpenInbox("inboxes")
		return nil
	}))
	dberr.Must(in.CreateFiles())
	return in
}

func readQuickly(in *Inbox) (entry string, taken, idle bool) {
	var r QuickRead
	defer r.Close()
	idle = r.Start(in)
	_, data, ok := r.Entry(0)
	entry = string(data)
	return entry, ok && r.Take(1), idle
}

// No tick makes up for a lost wake-up here, and the writer waits for each entry to be read, while
// the relay starts and stops and the segments change.
func TestRelayLosesNoWakeUp(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	path := filepath.Join(t.TempDir(), "db")
	reader, writer := openWithInterval(t, path, time.Hour), openWithInterval(t, path, time.Hour)
	var readers sync.WaitGroup
	inboxes, received := make([]*Inbox, 20), make(chan string)
	for i := range inboxes {
		in := openInbox(t, reader)
		inboxes[i] = in
		readers.Go(func() {
			for in.Wait(ctx, time.Time{}) == nil {
				entry, found, idle := readQuickly(in)
				if !found && !idle {
					found, _, _ = in.Next(ctx, func(_, data, _ []byte) bool { entry = string(data); return true })
				}
				if found {
					received <- fmt.Sprint(i, " ", entry)
				}
			}
		})
	}
	random := rand.New(rand.NewPCG(1, 1))
	for step := range 3000 {
		i := random.IntN(len(inboxes))
		if step%10 == 0 {
			reader.startRelay()
		} else if step%500 == 1 {
			dberr.Must(writer.Checkpoint(ctx))
		}
		dberr.Must(writer.Update(ctx, func(tx *Tx) error {
			tx.FanOut(tx.NewFanout([]Target{{List: inboxes[i].name}}), fmt.Append(nil, step))
			return nil
		}))
		select {
		case got := <-received:
			if want := fmt.Sprint(i, " ", step); got != want {
				t.Fatalf("got %q, want %q", got, want)
			}
		case <-ctx.Done():
			t.Fatalf("the reader of entry %d was left asleep", step)
		}
	}
	reader.startRelay()
	if err := inboxes[0].Wait(ctx, time.Now()); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a wait past its deadline gives %v", err)
	}
	dberr.Must(reader.Close())
	if readers.Wait(); ctx.Err() != nil {
		t.Error("Close did not end the waits")
	}
}

// A reader that is told of dropped entries takes the next one out of the inbox, and holds it. That
// entry is there for another goroutine, which waits on the same inbox.
func TestHeldEntryEndsAnotherReadersWait(t *testing.T) {
	s := openWithInterval(t, filepath.Join(t.TempDir(), "db"), time.Hour)
	in := openInbox(t, s)
	startIdleRelay(t, s)
	woken := make(chan error, 1)
	go func() { woken <- in.Wait(t.Context(), time.Time{}) }()
	for !in.relayed.Load() {
		time.Sleep(time.Millisecond)
	}

	dberr.Must(s.Update(t.Context(), func(tx *Tx) error {
		f := tx.NewFanout([]Target{{List: in.name}})
		tx.FanOut(f, []byte("dropped"))
		tx.FanOut(f, []byte("kept"))
		tx.KeepNewest(tx.List(in.name), 1)
		return nil
	}))
	if _, dropped, err := in.Next(t.Context(), nil); dropped != 1 || err != nil {
		t.Fatalf("%d dropped, and the error %v", dropped, err)
	}
	select {
	case err := <-woken:
		dberr.Must(err)
	case <-time.After(time.Minute):
		t.Fatal("the waiting reader was left asleep")
	}
}

// startIdleRelay makes the relay count as running, though it never looks at an inbox.
func startIdleRelay(t *testing.T, s *Store) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.relay.running.Store(true)
	s.index.TrackInboxes(true)
	t.Cleanup(s.stopRelay)
}

func TestRelayedReaderIsToldOfDroppedBodies(t *testing.T) {
	s := openWithInterval(t, filepath.Join(t.TempDir(), "db"), time.Hour)
	in := openInbox(t, s)
	dberr.Must(s.Update(t.Context(), func(tx *Tx) error {
		f := tx.NewFanout([]Target{{List: in.name}})
		for range 3 {
			tx.FanOutWith(f, tx.Body(make([]byte, 2*MaxInline), nil), []byte("entry"))
		}
		tx.KeepNewest(tx.List(in.name), 1)
		return nil
	}))
	startIdleRelay(t, s)
	dberr.Must(in.Wait(t.Context(), time.Time{}))
	if _, taken, idle := readQuickly(in); taken || idle {
		t.Fatalf("a quick read gives %v and %v", taken, idle)
	}
	if _, dropped, err := in.Next(t.Context(), func(_, _, _ []byte) bool { return true }); dropped != 2 || err != nil {
		t.Errorf("%d dropped, and the error %v", dropped, err)
	}
}
