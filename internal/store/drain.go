package store

import (
	"context"
	"runtime"
	"time"

	"github.com/rlitego/rlite-go/internal/store/journal"
)

// Before a checkpoint, a writer releases the lock and waits for readers to drain their
// inboxes, because entries that have been read need not be written to bbolt. The pause
// also lets a reader that has fallen behind catch up: reading from bbolt needs the
// lock, which a busy writer seldom releases.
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
	readers []drainReader
	inLog   uint64 // the readers' unread bytes in the log
}

type drainReader struct {
	slot        *journal.Slot
	tag, cursor uint64
	unread      uint64
}

// planDrain returns the readers to wait for, or nil if there are none. Call it after
// index.backlog, which updates the heads. It leaves out a reader that has made no
// progress since a writer last waited for it.
func (x *index) planDrain() (d *drain) {
	for _, l := range x.bound {
		if !l.name.isInbox() || l.head == l.tail || l.tail == l.base {
			continue
		}
		if cursor := pack(l.head); l.slot.Stalled.Load() != ^cursor {
			if d == nil {
				d = new(drain)
			}
			d.readers = append(d.readers, drainReader{slot: l.slot, tag: l.tag, cursor: cursor, unread: l.tail.Off - l.head.Off})
			d.inLog += l.tail.Off - max(l.head.Off, l.base.Off)
		}
	}
	return d
}

// progress returns the bytes read so far, and whether that is all.
func (d *drain) progress() (read uint64, done bool) {
	done = true
	for _, r := range d.readers {
		n := r.unread
		if r.slot.ID[0].Load() == r.tag {
			n = min(n, (r.slot.Cursor.Load()-r.cursor)&offMask)
		}
		read, done = read+n, done && n == r.unread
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
				r.slot.Stalled.Store(^r.cursor) // has no effect on a reader whose cursor has moved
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
