// Package journal is the file that all processes on a database map: a log of
// transactions, and the words through which they lock, wake and watch each
// other. No other package touches shared memory by address.
//
//	0          16 KiB                                 16 KiB + log size
//	+----------+-------+--------+--------+--- ... ---+------+------+-- ...
//	|  header  | label | record | record |           | slot | slot |
//	+----------+-------+--------+--------+--- ... ---+------+------+-- ...
//
//	label   "rlitejnl" | version u32 | 0 u32 | database id 16 | generation u64 |
//	        salt u64 | nonce u64 | 0 u32 | checksum u32
//	record  length u32 | checksum u32 | length bytes
//
// Integers are little-endian and checksums are CRC-32C. A record's checksum
// continues the one before it, and the first continues the label's, so a record
// is valid only in its own place in its own log.
//
// The label and the records outlive the processes. The header and the slots are
// only shared memory: the first handle to open the file resets them.
//
// The gate is a byte-range lock on the file that lets one handle at a time open or
// close the database. A handle is alone if it holds the gate and no other is open.
package journal
