package boltfile

import (
	"github.com/rlitego/rlite-go/internal/store/codec"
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

// A row that refers to bodies has two of them after its value, [Row.Body] and
// [Row.Overflow], and its checksum is XORed with refersMask to say so.
const refersMask = 0x626f6479 // "body"

// seal appends the row's references and checksum to its value, in place if there is room.
func seal(r Row) []byte {
	value, mask := r.Value, uint32(0)
	if r.Refers() {
		value, mask = r.Overflow.Append(r.Body.Append(value)), refersMask
	}
	return be.AppendUint32(value, rowSum(r.Key, value)^mask)
}

// unseal verifies a stored value's checksum, and returns the row.
func unseal(key, sealed []byte) (Row, error) {
	if n := len(sealed) - ChecksumSize; n >= 0 {
		switch refs := n - 2*codec.BodySize; be.Uint32(sealed[n:]) ^ rowSum(key, sealed[:n]) {
		case 0:
			return Row{Key: key, Value: sealed[:n:n]}, nil
		case refersMask:
			if refs >= 0 {
				return Row{key, sealed[:refs:refs], codec.ParseBody(sealed[refs:]), codec.ParseBody(sealed[refs+codec.BodySize:])}, nil
			}
		}
	}
	return Row{}, dberr.Corrupt("the row %.60q fails its checksum", key)
}
