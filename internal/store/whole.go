package store

import "context"

// SweepWhole makes a System's Sweep of a function that sweeps in one transaction.
func (s *Store) SweepWhole(sweep func(*Tx) int) func(context.Context) (int, error) {
	return func(ctx context.Context) (found int, err error) {
		err = s.View(ctx, func(tx *Tx) error {
			found = sweep(tx)
			return nil
		})
		return found, err
	}
}

// Large reports whether the transaction has written 64 MiB.
func (tx *Tx) Large() bool { return tx.Written() > 64<<20 }
