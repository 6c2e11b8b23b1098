// Package store gives processes transactions on one bbolt file, with a shared journal
// in front of it as SQLite has its write-ahead log.
//
// The data is ordered maps, lists and bodies; package index has the methods that a [Tx]
// offers on them. A commit appends one record to the journal. A checkpoint later folds
// the records into bbolt, in the background and without the write lock.
//
// Everything above shares four things:
//
//   - one way to transact: [Store.Update];
//   - one way to do long work without holding others up: [Tx.OverBudget] and [Tx.Continue];
//   - one way to wait: [Tx.Wait] for what another transaction will [Tx.Notify];
//   - one way to notice a death: store [Tx.Self], and later ask [Tx.Alive].
//
// An [Inbox] is a list with a single reader that dies with its process. It is
// read without the write lock, and what is read in time never reaches the disk.
//
// docs/file-format.md gives the bytes.
package store
