package boltfile

import (
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// A bucket's sequence number is a mark: "rlt", a byte of flags, and the checksum of
// its name. Without it, a bucket with a damaged name would pass for an empty one.
const (
	markMagic  = 0x726c74 << 40
	markChunks = 1 << 32 // its rows are the chunks of lists
)

func bucketMark(name []byte) uint64 { return markMagic | uint64(journal.Checksum(0, name)) }

func isMark(sequence uint64) bool { return sequence>>40 == markMagic>>40 }

// ChecksumSize is the length of the checksum that follows every value. bbolt itself
// has none.
const ChecksumSize = 4

func rowSum(key, value []byte) uint32 { return journal.Checksum(journal.Checksum(0, key), value) }

// seal appends the checksum to value, in place if there is room.
func seal(key, value []byte) []byte { return be.AppendUint32(value, rowSum(key, value)) }

// unseal verifies a stored value's checksum, and returns the value without it.
func unseal(key, sealed []byte) ([]byte, error) {
	n := len(sealed) - ChecksumSize
	if n < 0 || be.Uint32(sealed[n:]) != rowSum(key, sealed[:n]) {
		return nil, dberr.Corrupt("the row %.60q fails its checksum", key)
	}
	return sealed[:n:n], nil
}
