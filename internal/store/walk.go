package store

import (
	"bytes"
	"context"
)

// A Walk visits rows over as many transactions as that takes. The zero Walk is at the start.
type Walk struct {
	from []byte
	done bool
}

// leastWalk is how many rows a transaction visits whatever the time, unless it writes. So a
// short walk sees one moment's data.
const leastWalk = 64

// Rows calls visit for the rows whose keys start with prefix, going on from where it last
// stopped. It returns nil once it has visited all and what visit wrote is committed. The
// function given to Update returns any other result. A row for which visit returns an error,
// such as that of [Tx.Continue], is visited again.
func (w *Walk) Rows(tx *Tx, bucket Bucket, prefix []byte, visit func(Row) error) error {
	if w.done {
		return nil
	}
	if w.from == nil {
		w.from = prefix
	}
	visited, written := 0, tx.Written()
	for row := range tx.Rows(bucket, prefix, w.from) {
		var err error
		if visited > 0 && tx.OverBudget() && (visited >= leastWalk || tx.Written() > written) {
			err = tx.Continue()
		} else {
			err = visit(row)
		}
		if visited++; err != nil {
			w.from = bytes.Clone(row.Key)
			return err
		}
	}
	if w.done = true; tx.Written() > written {
		return tx.Continue()
	}
	return nil
}

// Walk calls visit for every row whose key starts with prefix, over as many read transactions
// as that takes.
func (s *Store) Walk(ctx context.Context, bucket Bucket, prefix []byte, visit func(tx *Tx, key, value []byte) error) error {
	var walk Walk
	return s.View(ctx, func(tx *Tx) error {
		return walk.Rows(tx, bucket, prefix, func(row Row) error { return visit(tx, row.Key, row.Value) })
	})
}
