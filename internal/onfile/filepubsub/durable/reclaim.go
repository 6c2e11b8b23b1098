package durable

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/pubsub"
)

// A reclaimer releases the messages of members that have closed or died, and those past their
// acknowledgement deadline. It works in slices: a scan finds such members, and then their rows
// are released in the order of their ids. All that it knows can be found again by a new scan.
type reclaimer struct {
	scanning bool
	from     uint64   // the member at which the scan goes on
	sources  []source // ordered by next
	dirty    bool     // sources has moved on in a transaction that has not committed
	dead     int      // how many members the scans have found dead

	// What the latest scan has found of the active members that hold messages:
	owners   []store.Owner
	deadline schema.Nanos
	version  uint64 // of the bucket members, when the scan last paused or ended
}

// A source is a member with messages to release.
type source struct {
	member   uint64
	next     uint64       // its messages with lower ids have been dealt with
	deadline schema.Nanos // the earliest of those that it keeps
	began    schema.Nanos // when its first row was read
}

// rescanDelay limits a wait that rests on a scan which may be out of date.
const rescanDelay = time.Second

// noteChanges asks for another scan soon if members have changed since this one saw them.
func (r *reclaimer) noteChanges(dt *Tx) {
	if r.version != dt.tx.Version(membersBucket) {
		r.deadline = r.deadline.Sooner(dt.Now.Add(rescanDelay))
	}
}

func (r *reclaimer) startScan() {
	if !r.scanning {
		r.scanning, r.from, r.owners, r.deadline = true, 0, nil, 0
	}
}

// scan goes on with the scan, and reports whether it has finished. Unless all is set, it does
// not ask whether members that hold nothing are alive.
func (r *reclaimer) scan(dt *Tx, all bool) (done bool) {
	if r.dirty {
		*r = reclaimer{scanning: true, dead: r.dead}
	}
	if !r.scanning {
		return true
	}
	if r.from != 0 {
		r.noteChanges(dt)
	}
	for m := range members(dt.tx, dt.ID, r.from) {
		if dt.spent() {
			r.from, r.version = m.number, dt.tx.Version(membersBucket)
			return false
		}
		if m.unacked == 0 && !all {
			continue
		}
		if dt.noticeDeath(&m) {
			r.dead++
		}
		if m.unacked > 0 && (m.state != memberActive || m.deadline.Passed(dt.Now)) {
			r.add(m.number)
		}
		if m.unacked > 0 && m.state == memberActive {
			if r.owners = append(r.owners, m.owner); !m.deadline.Passed(dt.Now) {
				r.deadline = r.deadline.Sooner(m.deadline)
			}
		}
	}
	r.scanning, r.version = false, dt.tx.Version(membersBucket)
	return true
}

// noticeDeath retires an active member whose handle has ended, and reports whether it did.
func (dt *Tx) noticeDeath(m *memberRow) bool {
	if m.state != memberActive || dt.tx.Alive(m.owner) {
		return false
	}
	if m.state = memberDied; dt.tx.WasClosed(m.owner) {
		m.state = memberClosed
	}
	dt.storeMember(m)
	return true
}

// storeMember writes a member's row, or deletes it if the member is gone and holds nothing.
func (dt *Tx) storeMember(m *memberRow) {
	if m.state == memberActive || m.unacked > 0 {
		dt.putMember(m)
		return
	}
	dt.tx.Delete(membersBucket, dt.rowKey(m.number))
	dt.acked += m.acked
}

func (dt *Tx) member(number uint64) (m memberRow, found bool) {
	key := dt.rowKey(number)
	value := dt.tx.Get(membersBucket, key)
	if value == nil {
		return m, false
	}
	return parseMember(dt.tx, key, value), true
}

func (r *reclaimer) add(member uint64) {
	if !slices.ContainsFunc(r.sources, func(s source) bool { return s.member == member }) {
		r.sources = slices.Insert(r.sources, 0, source{member: member})
	}
}

// floor returns an id below which nothing is left to release.
func (r *reclaimer) floor() uint64 {
	if len(r.sources) == 0 {
		return math.MaxUint64
	}
	return r.sources[0].next
}

// release releases a slice of the sources' messages, and reports whether those were the last.
// It commits the transaction so far.
func (r *reclaimer) release(dt *Tx) (done bool) {
	if len(r.sources) == 0 {
		return true
	}
	r.dirty = true
	for first := true; len(r.sources) > 0 && (first || !dt.spent()); first = false {
		s := r.sources[0]
		if !r.releaseRow(dt, &s) {
			r.sources = r.sources[1:]
			continue
		}
		i, _ := slices.BinarySearchFunc(r.sources[1:], s.next, func(s source, next uint64) int { return cmp.Compare(s.next, next) })
		copy(r.sources, r.sources[1:i+1])
		r.sources[i] = s
	}
	dt.Save()
	dt.tx.Commit()
	r.dirty = false
	failpoint.Hit("durable.released")
	return len(r.sources) == 0
}

// releaseRow deals with the next row of a source, and reports whether more may follow.
func (r *reclaimer) releaseRow(dt *Tx, s *source) (more bool) {
	m, found := dt.member(s.member)
	if !found {
		return false
	}
	s.began = cmp.Or(s.began, dt.Now)
	gone := m.state != memberActive
	if gone { // it may have been a source for its deadlines until now
		s.next = 0
	}
	batch := dt.batchAt(m.number, s.next)
	if batch == nil {
		if gone {
			dt.tx.Fail(store.Corrupt("a member of %.60q lacks %d of its messages", dt.Name, m.unacked))
		}
		// What the member took meanwhile may not have been seen. Its deadline is earlier than one
		// that was by at most the time of this pass. If none was seen, the old deadline stays,
		// and leads to another pass.
		if s.deadline != 0 || m.unacked == 0 {
			if m.deadline = s.deadline; s.deadline != 0 {
				m.deadline -= dt.Now - min(dt.Now, s.began)
			}
			dt.putMember(&m)
		}
		if m.unacked > 0 {
			r.deadline = r.deadline.Sooner(m.deadline)
		}
		return false
	}
	last := batch[len(batch)-1]
	s.next = last.id() + 1
	if !gone && !last.deadline.Passed(dt.Now) { // a batch has one deadline
		s.deadline = s.deadline.Sooner(last.deadline)
		return true
	}
	dt.tx.Delete(unackedBucket, dt.rowKey(m.number, last.id()))
	for _, p := range batch {
		dt.takeBack(&m, p)
	}
	dt.storeMember(&m)
	return !gone || m.unacked > 0
}

// A refresher brings a subscription up to date for a call that reports on it: it reclaims all
// that there is to reclaim, and then enforces the limits.
type refresher struct {
	reclaimer
	started bool
	space   spacePolicy
}

// A spacePolicy says what a call does about housekeeping that needs space. Released messages
// take more than batches do, and must not use up the reserve of a full disk.
type spacePolicy uint8

const (
	askForSpace spacePolicy = iota
	noSpace                 // the disk is full: leave the work to those who consume
	freeSpace               // the handle is for inspection, and its writes stay in memory
)

// admit returns what Tx.Admit does, if the policy is to ask.
func (p spacePolicy) admit(tx *store.Tx) error {
	if p != askForSpace {
		return nil
	}
	return tx.Admit(smallBytes)
}

// run calls transact, and once more with another policy if it was refused space.
func (p *spacePolicy) run(transact func() error) error {
	switch err := transact(); {
	case dberr.IsDiskFull(err):
		*p = noSpace
	case errors.Is(err, store.ErrReadOnly):
		*p = freeSpace
	default:
		return err
	}
	return transact()
}

// refresh does a slice of the work. It returns nil once all is done, and otherwise an error for
// the transaction's function to return.
func (r *refresher) refresh(dt *Tx) error {
	if !r.started {
		r.started = true
		r.startScan()
	}
	if !r.scan(dt, true) {
		return dt.tx.Continue()
	}
	if len(r.sources) > 0 && r.space != noSpace {
		if err := r.space.admit(dt.tx); err != nil {
			return err
		}
		if !r.release(dt) {
			return dt.tx.Continue()
		}
	}
	if !dt.enforceLimits() {
		return dt.tx.Continue()
	}
	return nil
}

// Sweep removes dead members, and finishes the changes of names that were interrupted.
// It returns the number of dead members.
func Sweep(ctx context.Context, s *store.Store) (dead int, err error) {
	changing, err := listRows(ctx, s, changesBucket, func(key, _ []byte) []byte { return key })
	if err != nil {
		return 0, err
	}
	ids, err := listRows(ctx, s, durablesBucket, func(_, value []byte) []byte { return value })
	if err != nil {
		return 0, err
	}
	for _, id := range append(changing, ids...) {
		var r refresher
		err := r.space.run(func() error {
			return updateByID(ctx, s.View, id, func(dt *Tx) error {
				if err := dt.finishChange(r.space); err != nil {
					return err
				}
				return r.refresh(dt)
			})
		})
		// Reporting damage is for Check.
		if dead += r.dead; err != nil && !errors.Is(err, pubsub.ErrNotFound) && !errors.Is(err, store.ErrCorrupt) {
			return dead, err
		}
	}
	return dead, nil
}

// listRows returns a part of each row of a bucket, read in slices.
func listRows(ctx context.Context, s *store.Store, bucket store.Bucket, part func(key, value []byte) []byte) (all []string, err error) {
	var from []byte
	err = s.View(ctx, func(tx *store.Tx) error {
		for key, value := range tx.ScanFrom(bucket, nil, from) {
			if tx.OverBudget() {
				from = bytes.Clone(key)
				return tx.Continue()
			}
			all = append(all, string(part(key, value)))
		}
		return nil
	})
	return all, err
}
