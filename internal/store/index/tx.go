package index

import (
	"fmt"
	"slices"

	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// A Tx reads and writes the data. Its user holds the write lock, has caught the index up,
// and ends with [Index.Commit] or [Index.End].
//
// The slices and lists that it returns are valid until then, and slices must not be
// changed.
type Tx struct {
	x *Index

	// end is where the operations end in the active layer, or 0 if there are none.
	end     uint32
	durable bool  // they are worth a sync
	volume  int64 // of the active layer before them

	changed []Bucket
	scratch []byte
	shadow  shadow
}

// A shadow is a private copy of the active segment. A handle that syncs every commit
// writes its operations there, since a sync makes each write to the mapping a page fault.
type shadow struct {
	log   []byte
	layer *layer // that it copies
	end   uint32 // how far
}

// Tx returns the index's one transaction.
func (x *Index) Tx() *Tx { return &x.tx }

// Written returns the size of the operations so far.
func (tx *Tx) Written() int {
	if tx.end == 0 {
		return 0
	}
	return int(tx.end - tx.x.active.at.Offset)
}

// layer returns the layer to write to, and starts a segment if there is none.
func (tx *Tx) layer() *layer {
	if tx.x.active == nil {
		dberr.Must(tx.x.Start(0))
	}
	return tx.x.active
}

// opOverhead is enough for the code, lengths and numbers of any operation.
const opOverhead = 80

// reserve returns an empty slice at the end of the transaction, with room for an
// operation of size bytes and a few numbers.
func (tx *Tx) reserve(size int) []byte {
	y, start := tx.layer(), int(tx.end)
	if start == 0 {
		if start, tx.volume = int(y.at.Offset)+journal.RecordHeader, y.volume; tx.x.host.SyncAlways {
			tx.shadow.open(y)
		}
	}
	need := start + size + opOverhead
	if need > len(y.log) { // go on in a copy, and grow the segment at the commit
		if need > maxSegment {
			dberr.Must(fmt.Errorf("one transaction: %w: %d bytes, and the limit is %d", dberr.ErrTooLarge, need, maxSegment))
		}
		log := make([]byte, min(max(need+1<<16, 2*len(y.log)), maxSegment))
		copy(log, y.log[:min(start, len(y.log))])
		y.log = log
	}
	tx.end = uint32(start)
	return y.log[start:start:need]
}

func (s *shadow) open(y *layer) {
	if len(s.log) < len(y.log) {
		s.log, s.layer = make([]byte, len(y.log)), nil
	}
	if s.layer != y {
		s.layer, s.end = y, 0
	}
	copy(s.log[s.end:y.at.Offset], y.log[s.end:])
	y.log, s.end = s.log[:len(y.log)], y.at.Offset
}

// emit applies an operation that was appended to the result of reserve.
func (tx *Tx) emit(op []byte) {
	x, start := tx.x, tx.end
	tx.end += uint32(len(op))
	if !x.apply(x.active, start, tx.end) {
		dberr.Must(dberr.Corrupt("operation %d contradicts the stored data", op[0]))
	}
}

// Commit commits what the transaction has written, if anything. It returns the new tail
// or 0, and whether the commit holds more than entries for inboxes.
func (x *Index) Commit() (tail journal.Mark, durable bool, err error) {
	tx, y := &x.tx, x.active
	if tx.end == 0 {
		return 0, false, nil
	}
	if err := failpoint.Err("commit.written"); err != nil {
		return 0, false, err
	}
	written := int64(tx.Written())
	if &y.log[0] == &y.seg.Log[0] {
		tail = x.j.Commit(&y.seg, &y.at, tx.end)
	} else {
		if int(tx.end) > len(y.seg.Log) {
			err = x.j.Grow(&y.seg, int(tx.end))
		}
		if err == nil {
			tail, err = x.j.CommitFrom(&y.seg, y.log, &y.at, tx.end)
		}
		if err != nil {
			return 0, false, err
		}
		y.log = y.seg.Log
	}
	y.own += max(written, y.volume-tx.volume)
	x.tail, y.seg.End, durable = tail, tx.end, tx.durable
	tx.end, tx.durable, tx.changed = 0, false, tx.changed[:0]
	failpoint.Hit("commit.done")
	return tail, durable, nil
}

// CommitMessage is a whole transaction that makes one call of [Tx.FanOut], without a body, to a group of
// inboxes. It commits with [journal.StoreUnfenced].
func (x *Index) CommitMessage(g *Group, head, payload, tail []byte) error {
	y, size := x.active, len(head)+len(payload)+len(tail)
	if g.layer != y.id || int(y.at.Offset)+size+opOverhead > len(y.seg.Log) {
		x.tx.FanOut(g, codec.Body{}, head, payload, tail)
		_, _, err := x.Commit()
		return err
	}
	from, start := y.at, y.at.Offset+journal.RecordHeader
	op := appendFanOut(y.seg.Log[start:start], g.number, size)
	data := span{at: start + uint32(len(op)), size: uint32(size)}
	committed, err := x.j.CommitParts(&y.seg, &y.at, data.at, head, payload, tail)
	if err != nil {
		return err
	}
	volume := y.volume
	x.fanOut(y, y.groups[g.number], data)
	y.own += max(int64(y.at.Offset-from.Offset), y.volume-volume)
	x.tail, y.seg.End = committed, y.at.Offset
	x.noteMessage(y, from, uint32(g.number), data.size)
	failpoint.Hit("commit.done")
	return nil
}

// End rolls back what has not been committed, after which the index must be rebuilt.
func (x *Index) End() {
	tx := &x.tx
	if cap(tx.scratch) > 1<<20 {
		tx.scratch = nil
	}
	if tx.end == 0 {
		return
	}
	changed := tx.changed
	x.tail, tx.end, tx.durable, tx.changed = 0, 0, false, tx.changed[:0]
	for _, bucket := range changed { // a cache may have seen the writes
		tx.version(bucket).Add(1)
	}
}

// AppendOnce appends v to a set unless it is among the latest few, so a rare repeat is
// the price of never searching a long set.
func AppendOnce[T comparable](set []T, v T) []T {
	if slices.Contains(set[max(0, len(set)-8):], v) {
		return set
	}
	return append(set, v)
}
