package store

import (
	"context"
	"errors"
	"path/filepath"
	"runtime"
	"testing"
	"time"
)

// A sleeper is a handle with one goroutine that waits for an event once.
type sleeper struct {
	*Store
	cancel context.CancelFunc
}

// openQuiet opens a handle whose maintenance tick cannot make up for a missed wake-up.
func openQuiet(t *testing.T, path string) *Store {
	t.Helper()
	s, err := Open(path, Options{MaintenanceInterval: time.Hour})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// sleepOn returns when the sleeper is asleep. Once woken, it returns the result of then.
func sleepOn(t *testing.T, path string, w Wait, then func() error) sleeper {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	s, waited := openQuiet(t, path), false
	go func() {
		_ = s.Update(ctx, func(tx *Tx) error {
			if waited {
				return then()
			}
			waited = true
			return tx.Wait(w)
		})
	}()
	for !s.hub.HasWaiters() {
		runtime.Gosched()
	}
	return sleeper{s, cancel}
}

func notifyOne(t *testing.T, s *Store, event Event) {
	t.Helper()
	if err := s.Update(t.Context(), func(tx *Tx) error { tx.NotifyOne(event); return nil }); err != nil {
		t.Fatal(err)
	}
}

func TestNotifyOneChoosesTwoHandlesThatWantTheEvent(t *testing.T) {
	path, event := filepath.Join(t.TempDir(), "t.db"), EventOf("test", "work")
	woken := make(chan struct{}, 16)
	report := func() error { woken <- struct{}{}; return nil }
	wrong := func() error {
		if t.Context().Err() == nil { // afterwards, waiters that give up pass their turns on
			t.Error("a wait for something else has ended")
		}
		return nil
	}
	for range 4 {
		sleepOn(t, path, Wait{Event: event}, report)
		sleepOn(t, path, Wait{Event: event, Busy: true}, wrong)
		sleepOn(t, path, Wait{Event: event + 16*14}, wrong) // it has the same flag and entry in a slot
	}
	s := openQuiet(t, path)
	notifyOne(t, s, event)
	<-woken
	<-woken
	// Each of the other two still asks to be woken, and so can be chosen once.
	if s.hub.CollectOne(event, nil) == nil || s.hub.CollectOne(event, nil) != nil {
		t.Error("the number of handles left asleep is not one or two")
	}
}

func TestFailedWaitersPassTheirTurnOn(t *testing.T) {
	path, event := filepath.Join(t.TempDir(), "t.db"), EventOf("test", "work")
	const n = 7
	woken := make(chan struct{}, n)
	for range n {
		sleepOn(t, path, Wait{Event: event}, func() error { woken <- struct{}{}; return errors.New("it has left") })
	}
	notifyOne(t, openQuiet(t, path), event)
	for range n {
		<-woken
	}
}

func TestCancelledWaiterPassesItsTurnOn(t *testing.T) {
	path, event := filepath.Join(t.TempDir(), "t.db"), EventOf("test", "work")
	woken := make(chan struct{})
	sleepOn(t, path, Wait{Event: event}, func() error { close(woken); return nil })
	sleepOn(t, path, Wait{Event: event}, func() error { return nil }).cancel()
	<-woken
}
