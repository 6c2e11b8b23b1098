// Package dberr holds the errors that the store and the packages beneath it share,
// and the panic with which any of them aborts a transaction.
package dberr

import (
	"errors"
	"fmt"
	"syscall"
)

// The errors that the store shares with everything above it. Package rlite
// explains each.
var (
	ErrClosed      = errors.New("closed")
	ErrBusy        = errors.New("database is busy")
	ErrNewerFormat = errors.New("written by a newer version of rlite")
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

// An Abort is the panic value that carries an error out of a transaction, so that
// no caller goes on with a value that could not be read. Every entry point of the
// store recovers it and returns Err.
type Abort struct{ Err error }

// Must panics with an [Abort] unless err is nil.
func Must(err error) {
	if err != nil {
		panic(Abort{err})
	}
}

// IsDiskFull reports whether err means that a file cannot grow: the disk is full, or a
// quota or a limit on the size of files has been reached.
func IsDiskFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG)
}

// Catch turns an [Abort] into an error, if it is deferred. Any other panic goes on.
func Catch(err *error) {
	switch p := recover().(type) {
	case nil:
	case Abort:
		*err = p.Err
	default:
		panic(p)
	}
}
