package store

import (
	"errors"
	"fmt"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/rlitego/rlite-go/internal/store/journal"
)

// The errors that the store shares with everything above it. Package rlite
// explains each.
var (
	ErrClosed      = errors.New("closed")
	ErrBusy        = journal.ErrBusy
	ErrNewerFormat = journal.ErrNewerFormat
	ErrNotDatabase = errors.New("not an rlite database")
	ErrCorrupt     = errors.New("database is damaged")
	ErrLost        = errors.New("database was lost while in use")
	ErrNetworkFS   = errors.New("database is on a network file system")
	ErrTooLarge    = errors.New("message too large")
	ErrNameTooLong = errors.New("name too long")
)

// Corrupt returns an [ErrCorrupt] with details.
func Corrupt(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrCorrupt, fmt.Sprintf(format, args...))
}

// A loss is a reason for [ErrLost], as all processes see it in the journal.
type loss uint32

const (
	lostDatabase loss = 1 + iota
	replacedDatabase
	lostJournal
	faultyJournal
)

func (s *Store) lossError(why loss) error {
	what := "%s was deleted or moved"
	switch why {
	case replacedDatabase:
		what = "%s was replaced or overwritten"
	case lostJournal:
		what = "%s" + journalSuffix + " was deleted or replaced"
	case faultyJournal:
		what = "%s" + journalSuffix + " was truncated, or its disk failed or is full"
	}
	return fmt.Errorf("%w: "+what+"; close it in every process and open it again", ErrLost, s.path)
}

// lose ends the use of the database in all processes.
func (s *Store) lose(why loss) error {
	s.j.Shared().Lost.CompareAndSwap(0, uint32(why))
	return s.lossError(why)
}

// usable returns the reason why the handle can do no more work, if there is one.
func (s *Store) usable() error {
	why := loss(s.j.Shared().Lost.Load())
	if err := s.ended.Load(); err != nil {
		return *err
	}
	if why != 0 {
		return s.lossError(why)
	}
	return nil
}

// An abort carries an error out of a transaction, so that no code above goes on
// with a value that could not be read.
type abort struct{ err error }

func must(err error) {
	if err != nil {
		panic(abort{err})
	}
}

// Fail ends the transaction with err, unless that is nil, as its own methods do.
func (tx *Tx) Fail(err error) { must(err) }

// catch turns an abort, or a fault in mapped memory, into an error. Every way
// into the store starts with
//
//	defer s.catch(&err, debug.SetPanicOnFault(true))
func (s *Store) catch(err *error, panicOnFault bool) {
	debug.SetPanicOnFault(panicOnFault)
	switch p := recover().(type) {
	case nil:
	case abort:
		*err = p.err
	case interface{ Addr() uintptr }:
		if s.j == nil || !s.j.Maps(p.Addr()) {
			*err = Corrupt("%s was truncated or cannot be read", s.path)
			return
		}
		*err = s.lossError(faultyJournal)
		s.end(*err)
	default:
		panic(p)
	}
}

// withErrno restores the cause of an error in growing the file, which bbolt
// passes on only as text.
func withErrno(err error) error {
	if err == nil {
		return nil
	}
	for _, errno := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG, syscall.EIO} {
		if text, ok := strings.CutSuffix(err.Error(), errno.Error()); ok && !errors.Is(err, errno) {
			return fmt.Errorf("%s%w", text, errno)
		}
	}
	return err
}
