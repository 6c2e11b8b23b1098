package store

import (
	"context"
	"log/slog"
	"time"

	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/clock"
)

// Now returns the time by the database's clock, which decides what is due and what has expired.
// The store's own timeouts, probes and syncs do not go by it.
func (s *Store) Now() time.Time { return s.opts.Clock.Now() }

// Clock returns the clock of [Store.Now].
func (s *Store) Clock() *clock.Clock { return s.opts.Clock }

// Now is [Store.Now].
func (tx *Tx) Now() time.Time { return tx.s.Now() }

// Logger returns where the warnings of background work go.
func (s *Store) Logger() *slog.Logger { return s.opts.Logger }

// NoAlarm is the time of an alarm that never rings.
const NoAlarm = journal.NoAlarm

// Alarm returns when the alarm rings, in microseconds since 1970. All handles share the alarm. It
// is not stored, and rings at once when the first of them opens the database.
func (tx *Tx) Alarm() int64 {
	due, _ := tx.s.j.Alarm()
	return due
}

// SetAlarm sets the alarm. That is not rolled back, so bring the alarm forward before a commit,
// and put it off only afterwards.
func (tx *Tx) SetAlarm(due int64) { tx.s.j.SetAlarm(due) }

// AlarmRings reports whether the alarm's time has come. It takes no lock.
func (s *Store) AlarmRings() (rings bool) {
	_ = s.guard(func() error { // the next transaction reports a fault
		due, _ := s.j.Alarm()
		rings = due <= s.Now().UnixMicro()
		return nil
	})
	return rings
}

// AwaitAlarm waits until the alarm rings. With standby it gives other handles a few milliseconds
// to put it off. Only one goroutine of a handle may call it, and only on the system's clock.
func (s *Store) AwaitAlarm(ctx context.Context, standby bool) error {
	return s.hub.AwaitAlarm(ctx, standby)
}
