package store

import (
	"context"
	"runtime"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// What inboxes' readers read in time need not be written to the database file. So a writer
// that fills a segment first gives its readers time to finish the earlier ones, and so does
// a checkpoint. That is also how a reader that has fallen behind catches up.
//
// The writer waits about as long as it would otherwise spend on writing: a short time
// in any case, and longer for each byte that the readers read meanwhile.
const (
	drainGrace   = 3 * time.Millisecond
	drainAdvance = 2 * time.Nanosecond  // for each unread byte in the log
	drainEarned  = 20 * time.Nanosecond // for each byte read meanwhile
	drainLongest = 30 * time.Millisecond
	drainSpin    = 300 * time.Microsecond // how long the writer polls without sleeping
)

// A drain is the readers that are worth waiting for.
type drain struct {
	readers []index.Reader
	inLog   uint64 // their unread bytes in sealed segments
}

// planDrain returns nil if there is nobody to wait for. It leaves out a reader that has not
// moved since it was last waited for, and with own those whom this handle has sent nothing.
// The caller holds the write lock.
func (s *Store) planDrain(own bool) *drain {
	readers, inLog := s.index.Readers(own)
	readers = slices.DeleteFunc(readers, func(r index.Reader) bool { return r.Slot.Stalled.Load() == ^r.Cursor })
	if len(readers) == 0 {
		return nil
	}
	return &drain{readers, inLog}
}

// progress returns the bytes read so far, and whether that is all.
func (d *drain) progress() (read uint64, done bool) {
	done = true
	for _, r := range d.readers {
		n := r.Read()
		read, done = read+n, done && n == r.Unread
	}
	return read, done
}

// wait returns when the readers have finished or their time is up. In the second case
// it marks them as stalled.
func (d *drain) wait(ctx context.Context) {
	for start := journal.Now(); ctx.Err() == nil; {
		read, done := d.progress()
		waited := journal.Now() - start
		if done {
			return
		}
		if waited > min(drainGrace+time.Duration(d.inLog)*drainAdvance+time.Duration(read)*drainEarned, drainLongest) {
			for _, r := range d.readers {
				r.Slot.Stalled.Store(^r.Cursor) // has no effect on a reader whose cursor has moved
			}
			return
		}
		runtime.Gosched() // the readers may be in this process
		if waited < drainSpin {
			journal.Yield()
		} else {
			journal.Sleep(100 * time.Microsecond)
		}
	}
}
