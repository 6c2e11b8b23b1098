package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// A transaction needs room in two places: in the journal now, and in the database file when
// a checkpoint writes its data there. Both are made sure of before it runs, so that nothing
// which has been committed can later fail to fit.

// A roomRequest is what a transaction asks for, and what has been tried for it so far.
type roomRequest struct {
	wanted   bool // it will write
	adds     bool // it adds data, and so must not use the reserve
	plain    bool // see AddPlain
	size     int
	internal bool // it is a checkpoint's, and runs even if the handle refuses others

	drained, diskFull, checkpointed bool
	stuck                           bool // a checkpoint has failed
	lags                            uint8
	turns                           uint8  // how often it has waited for a checkpoint to free the journal
	allocate                        int64  // for stepAllocate: the cost to make room for
	chainLimit                      int    // for stepBackPressure
	lagging                         *drain // for stepBackPressure: the readers that keep it from passing a stall
}

// Admit asks for room to add about size bytes of data. If it returns an error, the function
// given to Update returns that. The transaction then commits, room is made, and the function
// runs again. If the disk is full, Update fails instead.
func (tx *Tx) Admit(size int) error { return tx.askForRoom(size, true) }

// HasRoom reports whether Admit would succeed at once. It asks for nothing.
func (tx *Tx) HasRoom(size int) bool { return tx.s.hasRoom(tx.Written()+size, true) }

// Reserve is Admit for a transaction that consumes or deletes, and writes more than a few
// rows to do so. It is not refused on a full disk.
func (tx *Tx) Reserve(size int) error { return tx.askForRoom(size, false) }

// DiskFull reports whether the disk was full when space was last asked for. A transaction
// that consumes should then write little.
func (tx *Tx) DiskFull() bool { return tx.s.j.Shared().DiskFull.Load() != 0 }

// ReserveIsLow reports whether half of the reserve is used up. What is left is for deleting, so
// a transaction that could make the data grow must then call [Tx.Admit], even if it consumes.
func (tx *Tx) ReserveIsLow() bool {
	left, reserve := tx.s.fileRoom(tx.s.index.Cost())
	return left < reserve/2
}

// fewHeld is how many items a queue may have set aside, however low the reserve is.
const fewHeld = 128

// MayHold reports whether a queue may hand out more of its items without [Tx.Admit], given how
// many it has set aside already: reserved, unacknowledged or failed. Those take more room than
// the items that wait, so a consumer that finishes none could use up the reserve.
func (tx *Tx) MayHold(held uint64) bool { return held < fewHeld || !tx.ReserveIsLow() }

func (tx *Tx) askForRoom(size int, adds bool) error {
	r, written := &tx.room, tx.Written()
	if r.wanted && r.size >= size && (r.adds || !adds) && written == 0 || tx.s.hasRoom(written+size, adds) {
		return nil
	}
	r.wanted, r.adds, r.size, tx.outcome.next = true, adds, size, stepAgain
	return errAgain
}

// hasRoom is the quick test, which [Store.makeRoom] follows if it fails.
func (s *Store) hasRoom(size int, adds bool) bool {
	return s.index.Fits(size) && s.fileTakes(s.index.Cost()+costOf(size), adds) && !s.j.SyncFailed() && !s.chainTooLong(adds)
}

func costOf(size int) int64 { return int64(size + size/8) }

// reserveFor returns the size of the reserve of a file that holds so many bytes of data. The
// reserve is disk blocks that the file has and data may not take. Consuming and deleting
// need them, because bbolt writes a changed page to a new place before it frees the old. Some
// of their needs grow with the data: bbolt's list of free pages, and the notes of removed items
// in the logs of a priority queue.
func reserveFor(data int64) int64 { return max(min(data, usualReserve), leastReserve, data/16) }

const (
	leastReserve = 1 << 20
	usualReserve = 4 << 20
)

// leastRoom is how much removals may write between two checkpoints, whatever is left of
// the reserve.
const leastRoom = 128 << 10

// fileRoom returns how much of the database file's disk space is left once it has a chain of
// such a cost, and how much of that should be the reserve. The reserve allows for the chain's
// data too, because the disk may have no more to give by the time that is folded.
func (s *Store) fileRoom(cost int64) (left, reserve int64) {
	shared := s.j.Shared()
	used, free := shared.Used.Load(), shared.Free.Load()
	return max(shared.Allocated.Load()-used, 0) + free - cost, reserveFor(used - free + cost)
}

// fileTakes reports whether the chain may cost so much.
func (s *Store) fileTakes(cost int64, adds bool) bool {
	left, reserve := s.fileRoom(cost)
	return left >= reserve || !adds && (left >= reserve/2 || cost <= leastRoom)
}

// roomToAdd returns a cost by which the chain can grow and leave the reserve alone. It errs toward less,
// because the reserve grows with the data.
func (s *Store) roomToAdd() int64 {
	left, reserve := s.fileRoom(s.index.Cost())
	return (left - reserve) / 2
}

// Limits on the sealed segments that wait for a checkpoint. Past one, a transaction waits
// too. So a disk that is slower than its writers slows down those who write most, and the
// journal does not grow without end.
const (
	chainLimitHeavy = 4  // for a handle that has written much of them
	chainLimitAdds  = 16 // for adding data
	chainLimit      = 28
)

// chainState caches what chainTooLong needs to know, until the chain changes.
type chainState struct {
	changes uint64
	sealed  int
	heavy   bool
}

func (s *Store) chainTooLong(adds bool) bool {
	c := &s.chain
	if changes := s.index.Changes(); c.changes != changes {
		sealed, own := s.index.Sealed()
		*c = chainState{changes, sealed, own > int64(s.j.SegmentSize())/4}
	}
	return c.sealed >= chainLimitFor(c.heavy, adds)
}

func chainLimitFor(heavy, adds bool) int {
	switch {
	case heavy:
		return chainLimitHeavy
	case adds:
		return chainLimitAdds
	}
	return chainLimit
}

// makeRoom does under the write lock what it can toward r. If more is needed, it sets the
// step to take outside the lock, after which it is called again.
func (s *Store) makeRoom(r *roomRequest, out *outcome) (err error) {
	switch {
	case s.private && r.adds:
		return ErrReadOnly
	case s.private:
		return nil // its segment grows as needed
	case s.j.SyncFailed() && !r.checkpointed: // only a checkpoint can save what was not synced
		out.next = stepCheckpoint
		return nil
	}
	if out.next, err = s.makeFileRoom(r); out.next != stepNone || err != nil {
		return err
	}
	return s.makeJournalRoom(r, out)
}

func (s *Store) makeFileRoom(r *roomRequest) (step, error) {
	if s.fileTakes(s.index.Cost()+costOf(r.size), r.adds) {
		return stepNone, nil
	}
	// The slack grows with use, so that a small database takes little disk and a busy one
	// seldom comes here.
	cost := s.index.MeasureCost() + costOf(r.size)
	s.slack = min(max(2*s.slack, leastRoom), int64(max(s.j.SegmentSize(), 2*leastRoom)))
	switch {
	case !r.diskFull && !s.fileTakes(cost+s.slack/2, r.adds):
		r.allocate = cost + s.slack
		return stepAllocate, nil
	case s.fileTakes(cost, r.adds):
		return stepNone, nil
	case !r.checkpointed && s.worthSealing(r): // it frees what has been deleted, and replaces the estimate by the truth
		return stepCheckpoint, nil
	case r.adds:
		return stepNone, fmt.Errorf("%s has no room for more data; consuming and deleting still work: %w", s.path, s.diskError())
	}
	return stepNone, nil
}

// worthSealing reports whether r should try a checkpoint. Each try seals a segment, so while
// checkpoints fail for lack of space, tries could use up the journal. Some segments are kept for
// the deletion that lets a checkpoint succeed.
func (s *Store) worthSealing(r *roomRequest) bool {
	sealed, _ := s.index.Sealed()
	if r.adds || r.size > smallRemoval {
		return sealed < chainLimit || !s.index.Active()
	}
	r.stuck = sealed >= chainLimitHeavy && s.j.Shared().DiskFull.Load() != 0
	return !r.stuck
}

// sealIfCramped seals a segment that has hardly any room left, for a transaction that has not
// asked for room. If that wrote after all, the segment might have to be moved.
func (s *Store) sealIfCramped() {
	if !s.index.Cramped() || s.private {
		return
	}
	if sealed, _ := s.index.Sealed(); sealed < chainLimit {
		s.seal()
	}
}

func (s *Store) seal() {
	s.index.Seal()
	if s.index.ReleaseRead(); s.checkpointDue() {
		s.startCheckpoints()
	}
}

const (
	// leastSegment is the least room to start a segment with while a checkpoint could free more.
	leastSegment = 48 << 10
	// maxTurns ends the waiting of a removal that the journal will never have room for.
	maxTurns = 32
)

func (s *Store) makeJournalRoom(r *roomRequest, out *outcome) error {
	x := s.index
	if x.Full(r.size) {
		if !r.drained {
			if r.drained, out.drain = true, s.planDrain(true); out.drain != nil {
				out.next = stepDrain
				return nil
			}
		}
		s.seal()
	}
	if !r.stuck && s.chainTooLong(r.adds) {
		if x.ReleaseRead(); s.chainTooLong(r.adds) && !s.passesStall(r) {
			r.chainLimit, out.next = chainLimitFor(s.chain.heavy, r.adds), stepBackPressure
			return nil
		}
	}
	if x.Active() {
		return nil
	}
	// On a full disk a segment cannot grow. So rather than start one in a scrap of the journal,
	// wait until a checkpoint has freed the rest. Others may be first to take it.
	if sealed, _ := x.Sealed(); sealed > 0 && !r.stuck && (!r.checkpointed || !r.adds && r.turns < maxTurns) {
		if x.Start(max(r.size, min(leastSegment, s.j.SegmentSize()/2))) != nil {
			r.turns, out.next = r.turns+1, stepCheckpoint
		}
		return nil
	}
	err := x.Start(r.size)
	if dberr.IsDiskFull(err) && !r.adds { // OverBudget keeps it within a smaller segment
		s.j.Shared().DiskFull.Store(uint32(syscall.ENOSPC))
		err = x.Start(0)
	}
	return err
}

// smallRemoval is the largest transaction that goes ahead although checkpoints fail. Such a
// one may be the deletion that lets them succeed again.
const smallRemoval = 4 << 10

// waitForRoom takes one of the steps that makeRoom asks for.
func (s *Store) waitForRoom(ctx context.Context, r *roomRequest, next step) (err error) {
	switch next {
	case stepAllocate:
		if err = s.allocate(ctx, r.allocate); err != nil && ctx.Err() == nil && (dberr.IsDiskFull(err) || !r.adds) {
			r.diskFull, err = true, nil
		}
		if shared := s.j.Shared(); err == nil && shared.NextInode.Load() != 0 { // the room counts once a compaction is over
			err = s.awaitCheckpoints(ctx, func() bool { return shared.NextInode.Load() == 0 })
		}
		return err
	case stepCheckpoint:
		r.checkpointed = true
		reserve := max(reserveFor(s.j.Shared().Used.Load()), usualReserve)
		err = s.fullCheckpoint(ctx, 2*int64(s.j.SegmentSize())+reserve+costOf(r.size))
	default:
		err = s.awaitShorterChain(ctx, r)
	}
	if dberr.IsDiskFull(err) && !r.adds && r.size <= smallRemoval {
		r.stuck, err = true, nil
	}
	return err
}

// allocate gives the database file disk blocks for its reserve, and for data that costs so
// much. If the disk is too full for that, it takes what it can and fails.
func (s *Store) allocate(ctx context.Context, cost int64) error {
	shared := s.j.Shared()
	used, free := shared.Used.Load(), shared.Free.Load()
	from, want := max(shared.Allocated.Load(), used), used+reserveFor(used-free+cost)+max(cost-free, 0)
	if want <= from {
		return nil
	}
	inode, end, failure := allocateMost(s.path, from, want)
	shared.DiskFull.Store(0)
	if errno := syscall.ENOSPC; dberr.IsDiskFull(failure) {
		errors.As(failure, &errno)
		shared.DiskFull.Store(uint32(errno))
	}
	if end == from {
		return failure
	}
	return cmp.Or(s.locked(ctx, func(tx *Tx) error {
		if inode != shared.Inode.Load() { // a compaction has replaced the file, or it is lost
			tx.reopen()
		} else if shared.Allocated.Load() < end {
			shared.Allocated.Store(end)
		}
		return nil
	}), failure)
}

// allocateMost allocates the file at path from an offset up to want, or else as far as it
// can. It returns how far that is, and why it is short of want.
func allocateMost(path string, from, want int64) (inode uint64, end int64, failure error) {
	const least = 32 << 10
	end = from
	for size := want - from; end < want && (size >= least || failure == nil); {
		next := min(end+size, want)
		if n, err := boltfile.Allocate(path, end, next); err == nil {
			inode, end = n, next
		} else if failure, size = err, size/2; !dberr.IsDiskFull(err) {
			break
		}
	}
	if end == want {
		failure = nil
	}
	return inode, end, failure
}

// diskError returns why the file could not grow.
func (s *Store) diskError() error {
	return cmp.Or(syscall.Errno(s.j.Shared().DiskFull.Load()), syscall.ENOSPC)
}
