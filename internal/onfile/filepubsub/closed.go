package filepubsub

import (
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// A handle that keeps replacing its subscribers, as a gateway does, would take the write lock twice for
// each: to delete the old one's rows and to add the new one's. So it leaves the rows of a closed
// subscriber to the transaction that adds the next. Meanwhile all processes see that subscriber as dead.
//
// closedRows lists the subscribers whose rows are waiting.
type closedRows struct {
	mu     sync.Mutex // guards the fields below
	ids    []string
	expiry *time.Timer
}

const (
	maxClosedRows = 32
	// closedRowsTime is how long rows wait for a transaction to remove them.
	closedRowsTime = 10 * time.Millisecond
)

// postponeRemoval stops in and leaves its rows for later, if subscribers are being replaced.
func (e *Engine) postponeRemoval(in *fileInbox) (postponed bool, err error) {
	if !e.store.ReplacesInboxes() {
		return false, nil
	}
	err = in.Stop()
	c := &e.closedRows
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.ids) >= maxClosedRows {
		return false, err
	}
	if c.ids = append(c.ids, in.id); c.expiry == nil {
		c.expiry = time.AfterFunc(closedRowsTime, e.flushClosedRows)
	}
	return true, err
}

// removeClosedRows deletes the rows that are waiting, as far as the transaction has time. If that
// fails to commit, they stay until a sweep.
func (e *Engine) removeClosedRows(tx *store.Tx) (done bool) {
	c := &e.closedRows
	c.mu.Lock()
	defer c.mu.Unlock()
	for n := len(c.ids); n > 0 && !tx.OverBudget(); n = len(c.ids) {
		if schema.RemoveSubscriber(tx, c.ids[n-1]) {
			c.ids = c.ids[:n-1]
		}
	}
	return len(c.ids) == 0
}

// flushClosedRows deletes the rows that no new subscriber has removed.
func (e *Engine) flushClosedRows() {
	c := &e.closedRows
	c.mu.Lock()
	c.expiry = nil
	none := len(c.ids) == 0
	c.mu.Unlock()
	if none {
		return
	}
	_ = e.store.CleanUpBriefly(func(tx *store.Tx) error {
		if !e.removeClosedRows(tx) {
			return tx.Continue()
		}
		return nil
	})
}
