// Package store gives processes transactions on one bbolt file, with a shared
// journal in front of it as SQLite has its write-ahead log.
//
// The data is ordered maps ([Tx.Get], [Tx.Put], [Tx.Scan]) and lists ([Tx.List]).
// A commit appends one record to the journal. Each handle replays the records
// into a private index, and a read is that index laid over bbolt. When the log
// is full a checkpoint folds the net changes into bbolt and restarts it.
//
// Everything above shares three things:
//
//   - one way to transact: [Store.Update];
//   - one way to wait: [Tx.Wait] for what another transaction will [Tx.Notify];
//   - one way to notice a death: store [Tx.Self], and later ask [Tx.Alive].
//
// An [Inbox] is a list with a single reader that dies with its process. It is
// read without the write lock, and what is read before the next checkpoint never
// reaches the disk.
//
// docs/file-format.md gives the bytes.
package store
