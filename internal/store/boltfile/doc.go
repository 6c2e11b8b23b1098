// Package boltfile opens, reads, writes, verifies and copies the database file. It
// is the only package that calls bbolt.
//
// bbolt trusts its file, so this package adds what is needed to detect damage: a
// checksum on every row and bucket name, and a check of the page structure. A [Meta]
// in the file ties each committed state to the journal that continues it.
//
// Methods that return no error report a failure by panicking with a [dberr.Abort].
// docs/file-format.md gives the bytes.
package boltfile
