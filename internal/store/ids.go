package store

import (
	"context"
	"errors"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// idBlock is how many ids one sync reserves.
const idBlock = 1 << 24

// idLimitKey is the row of the meta bucket that holds the end of the reserved ids.
var idLimitKey = []byte("ids")

var errNeedIDs = errors.New("no ids reserved")

// NextID returns the first of n consecutive numbers, at most 1<<24 of them, that
// are greater than any it has returned for this database in any process, even
// before a power loss. Now and then it has to restart the transaction, so call
// it before any effect outside the store.
func (tx *Tx) NextID(n int) uint64 {
	if n > idBlock {
		dberr.Must(exceeded(ErrTooLarge, n, idBlock))
	}
	counters := tx.s.j.Counters()
	id := counters.NextID
	if id+uint64(n) > counters.IDLimit {
		dberr.Must(errNeedIDs)
	}
	counters.NextID += uint64(n)
	return id
}

// reserveIDs raises the stored limit, and only when that is on disk lets anyone
// use the numbers below it.
func (s *Store) reserveIDs(ctx context.Context) error {
	var first uint64
	err := s.Update(ctx, func(tx *Tx) error {
		// The clock keeps ids rising after a backup is restored, too.
		first = uint64(max(time.Now().UnixMicro(), 1))
		if stored := tx.Get(boltfile.MetaBucket, idLimitKey); len(stored) == 8 {
			first = max(first, be.Uint64(stored))
		}
		tx.Put(boltfile.MetaBucket, idLimitKey, be.AppendUint64(nil, first+idBlock))
		return nil
	})
	if err == nil {
		err = s.guard(s.j.SyncWanted)
	}
	if err != nil {
		return Unfinished(err)
	}
	return s.View(ctx, func(*Tx) error {
		// Another handle may have been quicker with later ids. NextID comes first: a death
		// between the two stores then leaves no ids to hand out, rather than used ones.
		if counters := s.j.Counters(); first >= max(counters.IDLimit, counters.NextID) {
			counters.NextID = first
			counters.IDLimit = first + idBlock
		}
		return nil
	})
}
