package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"runtime"
	"sync/atomic"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// Sizes in the log.
const (
	LabelSize    = 64
	RecordHeader = 8
)

const (
	labelMagic   = "rlitejnl"
	labelVersion = 1
)

// ErrNoLabel means that a log does not start with a valid label.
var ErrNoLabel = errors.New("the journal has no valid label")

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

// Checksum continues the CRC-32C sum over data.
func Checksum(sum uint32, data []byte) uint32 { return crc32.Update(sum, castagnoli, data) }

// A Stamp identifies one state of one database file.
type Stamp struct {
	Database   [16]byte
	Generation uint64
	Salt       uint64 // random, to tell apart copies that reached a generation separately
}

// A Mark is a place in the journal's history: an epoch, which counts restarts of
// the log, and an offset in the log.
type Mark uint64

func mark(epoch, offset uint32) Mark { return Mark(epoch)<<32 | Mark(offset) }

// Epoch returns the epoch of m.
func (m Mark) Epoch() uint32 { return uint32(m >> 32) }

// Offset returns the offset of m in the log.
func (m Mark) Offset() uint32 { return uint32(m) }

// A Cursor stands between two records of a log.
type Cursor struct {
	Offset uint32
	sum    uint32
}

// ReadLabel returns the state that a log continues, and its first position.
func ReadLabel(log []byte) (Stamp, Cursor, error) {
	if len(log) < LabelSize || string(log[:8]) != labelMagic {
		return Stamp{}, Cursor{}, ErrNoLabel
	}
	sum := le.Uint32(log[LabelSize-4:])
	if sum != Checksum(0, log[:LabelSize-4]) {
		return Stamp{}, Cursor{}, ErrNoLabel
	}
	if v := le.Uint32(log[8:]); v != labelVersion {
		return Stamp{}, Cursor{}, fmt.Errorf("%w: journal format %d, where this one reads %d", dberr.ErrNewerFormat, v, labelVersion)
	}
	stamp := Stamp{Database: [16]byte(log[16:32]), Generation: le.Uint64(log[32:]), Salt: le.Uint64(log[40:])}
	return stamp, Cursor{Offset: LabelSize, sum: sum}, nil
}

// Next moves past the record at c and returns where its content starts; it ends
// at c.Offset. If no whole, valid record is there, c stays and ok is false.
func (c *Cursor) Next(log []byte) (start uint32, ok bool) {
	if uint64(c.Offset)+RecordHeader > uint64(len(log)) {
		return 0, false
	}
	start = c.Offset + RecordHeader
	size, sum := le.Uint32(log[c.Offset:]), le.Uint32(log[c.Offset+4:])
	if size == 0 || uint64(size) > uint64(len(log))-uint64(start) || Checksum(c.sum, log[start:start+size]) != sum {
		return 0, false
	}
	c.Offset, c.sum = start+size, sum
	return start, true
}

// Log returns the mapped log. Without the write lock its bytes may be
// overwritten at any time: copy them, then ask [Journal.Intact].
func (j *Journal) Log() []byte { return j.log }

// Tail returns the end of the last committed record.
func (j *Journal) Tail() Mark { return Mark(j.header.tail.Load()) }

// Intact reports whether all that the caller has read so far from the log of an
// epoch was still in place.
func (j *Journal) Intact(epoch uint32) bool {
	fence()
	return j.header.epoch.Load() == epoch
}

// fence keeps the plain loads and stores before it apart from those after it, as
// far as the log needs: amd64 does so by itself.
func fence() {
	if runtime.GOARCH != "amd64" {
		var word atomic.Uint32
		word.Store(1)
		word.Load()
	}
}

// Commit seals the record whose content the caller has written from
// c.Offset+RecordHeader up to end, and makes it visible. The caller holds the
// write lock, and c is at the tail.
func (j *Journal) Commit(c *Cursor, end uint32) Mark {
	*c = c.seal(j.log, end)
	m := j.advance(end)
	// Readers still have these cache lines from the previous pass over the log.
	if ahead := int(end) + 1024; ahead < len(j.log) {
		prefetch(&j.log[ahead])
	}
	return m
}

// CommitFrom is Commit for a record written in a copy of the log, and writes that
// record with a system call. Use it when every commit is synced: after a sync, the
// next write through the mapping takes a page fault, which costs more than the call.
func (j *Journal) CommitFrom(log []byte, c *Cursor, end uint32) (Mark, error) {
	next := c.seal(log, end)
	if _, err := j.file.WriteAt(log[c.Offset:end], HeaderSize+int64(c.Offset)); err != nil {
		return 0, err
	}
	*c = next
	return j.advance(end), nil
}

func (c Cursor) seal(log []byte, end uint32) Cursor {
	start := c.Offset + RecordHeader
	sum := Checksum(c.sum, log[start:end])
	le.PutUint32(log[c.Offset:], end-start)
	le.PutUint32(log[c.Offset+4:], sum)
	return Cursor{Offset: end, sum: sum}
}

func (j *Journal) advance(end uint32) Mark {
	failpoint.Hit("commit.sealed")
	m := mark(j.header.epoch.Load(), end)
	j.header.tail.Store(uint64(m))
	return m
}

// Restart empties the log, which from now on continues the state base. The
// caller holds the write lock. A Restart cut short may simply be repeated.
func (j *Journal) Restart(base Stamp) {
	epoch := j.header.epoch.Add(1)
	if epoch == 0 { // 0 is what a closed journal reads as
		epoch = j.header.epoch.Add(1)
	}
	fence()
	failpoint.Hit("restart.epoch")
	var label [LabelSize]byte
	copy(label[:], labelMagic)
	le.PutUint32(label[8:], labelVersion)
	copy(label[16:], base.Database[:])
	le.PutUint64(label[32:], base.Generation)
	le.PutUint64(label[40:], base.Salt)
	le.PutUint64(label[48:], rand.Uint64())
	copy(j.log, label[:])
	failpoint.Hit("restart.unsealed")
	le.PutUint32(j.log[LabelSize-4:], Checksum(0, j.log[:LabelSize-4]))
	failpoint.Hit("restart.labelled")
	j.header.tail.Store(uint64(mark(epoch, LabelSize)))
}
