// Package journal is the file that all processes on a database map: a chain of log
// segments, and the words through which the processes lock, wake and watch each
// other. No other package touches shared memory by address.
//
//	+--------+---------+---------+-- ... --+-------+---------+-- ...
//	| header | segment | segment |         | slots | segment |
//	+--------+---------+---------+-- ... --+-------+---------+-- ...
//
//	segment  label | record | record | ...
//	record   length u32 | checksum u32 | length bytes
//
// Each record is one transaction. Its checksum continues the one before it, and the
// first continues the label's, so a record is valid only in its own place in its own
// segment. Transactions go into the newest segment until it is sealed. A sealed segment
// stays in the chain until its content is in the database file or no longer needed, and
// then its space is used again.
//
// The segments outlive the processes. The header and the slots are only shared memory:
// whoever opens the file alone starts them afresh. docs/file-format.md gives the bytes.
package journal
