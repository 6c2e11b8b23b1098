package store

import (
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// The errors that the store shares with everything above it. Package rlite
// explains each.
var (
	ErrClosed      = dberr.ErrClosed
	ErrBusy        = dberr.ErrBusy
	ErrNewerFormat = dberr.ErrNewerFormat
	ErrNotDatabase = dberr.ErrNotDatabase
	ErrCorrupt     = dberr.ErrCorrupt
	ErrLost        = dberr.ErrLost
	ErrNetworkFS   = dberr.ErrNetworkFS
	ErrTooLarge    = dberr.ErrTooLarge
	ErrNameTooLong = dberr.ErrNameTooLong
)

// Corrupt returns an [ErrCorrupt] with details.
func Corrupt(format string, args ...any) error { return dberr.Corrupt(format, args...) }

// IsDiskFull reports whether err means that the database could not grow.
func IsDiskFull(err error) bool { return dberr.IsDiskFull(err) }

// An unsyncedError says that the last transaction of an Update has committed, and its sync has failed.
type unsyncedError struct{ cause error }

func (e unsyncedError) Unwrap() error { return e.cause }

func (e unsyncedError) Error() string {
	return "committed, but not safe from a power loss: " + e.cause.Error()
}

// Committed reports whether an Update that has returned err has done all of its work. A call that has
// taken something must then return it even if the sync has failed, or nobody would have it.
func Committed(err error) bool {
	if err == nil {
		return true
	}
	_, unsynced := errors.AsType[unsyncedError](err)
	return unsynced
}

// Unfinished returns the error of a transaction that only prepares a call's own. It does not say "committed".
func Unfinished(err error) error {
	if e, ok := errors.AsType[unsyncedError](err); ok {
		return e.cause
	}
	return err
}

// A lossReason says why the database fails with [ErrLost]. It is stored in the
// journal's header, so that all processes report the same reason.
type lossReason uint32

const (
	lostDatabase lossReason = 1 + iota
	replacedDatabase
	lostJournal
	faultyJournal
)

func (s *Store) lossError(why lossReason) error {
	what := "%s was deleted or moved"
	switch why {
	case replacedDatabase:
		what = "%s was replaced or overwritten"
	case lostJournal:
		what = "%s" + boltfile.JournalSuffix + " was deleted or replaced"
	case faultyJournal:
		what = "%s" + boltfile.JournalSuffix + " was truncated, or its disk failed or is full"
	}
	return fmt.Errorf("%w: "+what+"; close it in every process and open it again", ErrLost, s.path)
}

// markLost makes every handle on the database, in all processes, fail with [ErrLost].
func (s *Store) markLost(why lossReason) error {
	s.j.Shared().Lost.CompareAndSwap(0, uint32(why))
	return s.lossError(why)
}

// usable returns the reason why the handle can do no more work, if there is one.
func (s *Store) usable() error {
	why := lossReason(s.j.Shared().Lost.Load())
	if err := s.ended.Load(); err != nil {
		return *err
	}
	if why != 0 {
		return s.lossError(why)
	}
	return nil
}

// Fail aborts the transaction with err, unless err is nil.
func (tx *Tx) Fail(err error) { dberr.Must(err) }

// catch turns a [dberr.Abort], or a fault in mapped memory, into an error. Every
// entry point of the store starts with
//
//	defer s.catch(&err, debug.SetPanicOnFault(true))
func (s *Store) catch(err *error, panicOnFault bool) {
	debug.SetPanicOnFault(panicOnFault)
	if p := recover(); p != nil {
		s.explainPanic(p, err)
	}
}

// explainPanic sets err from a recovered value, which may be nil. It raises any panic again that is
// not the store's.
func (s *Store) explainPanic(p any, err *error) {
	switch p := p.(type) {
	case nil:
	case dberr.Abort:
		*err = p.Err
	case interface{ Addr() uintptr }:
		if s.j == nil || !s.j.Maps(p.Addr()) {
			*err = Corrupt("%s was truncated or cannot be read", s.path)
			return
		}
		*err = s.lossError(faultyJournal)
		s.shutDown(*err)
	default:
		panic(p)
	}
}

// guard runs fn behind [Store.catch].
func (s *Store) guard(fn func() error) (err error) {
	defer s.catch(&err, debug.SetPanicOnFault(true))
	return fn()
}
