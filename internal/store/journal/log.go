package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"sync"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// Sizes in a segment.
const (
	LabelSize    = 96
	RecordHeader = 8
)

const (
	labelMagic   = "rlitejnl"
	labelVersion = 2
)

// ErrNoLabel means that a segment does not start with a valid label.
var ErrNoLabel = errors.New("the journal has no valid label")

var (
	// castagnoli takes a while to make, which a short-lived process may never need to.
	castagnoli = sync.OnceValue(func() *crc32.Table { return crc32.MakeTable(crc32.Castagnoli) })
	le         = binary.LittleEndian
)

// shortData is the length from which hash/crc32 is faster than a plain loop.
const shortData = 256

// Checksum continues the CRC-32C sum over data.
func Checksum(sum uint32, data []byte) uint32 {
	if hasShortChecksum && len(data) < shortData {
		return shortChecksum(sum, data)
	}
	return crc32.Update(sum, castagnoli(), data)
}

// A Stamp identifies the durable data of a database at the end of a segment. Segments
// that hold only messages for inboxes leave it as it is.
type Stamp struct {
	Serial   uint64 // how many segments with durable data there have been
	Nonce    uint64 // from the label of the last of them
	End, Sum uint32 // where its records end, and the checksum of the last
}

// StampSize is the length of an encoded [Stamp].
const StampSize = 24

// Append appends the stamp's encoding.
func (s Stamp) Append(dst []byte) []byte {
	return le.AppendUint32(le.AppendUint32(le.AppendUint64(le.AppendUint64(dst, s.Serial), s.Nonce), s.End), s.Sum)
}

// ParseStamp reads the first [StampSize] bytes of data.
func ParseStamp(data []byte) Stamp {
	return Stamp{Serial: le.Uint64(data), Nonce: le.Uint64(data[8:]), End: le.Uint32(data[16:]), Sum: le.Uint32(data[20:])}
}

// A Label starts a segment.
type Label struct {
	Seq        Seq
	Database   [16]byte
	Generation uint64 // of the database file when the segment was started
	Journal    uint64 // random; the same in all segments since the journal was formatted
	Nonce      uint64 // random
	Base       Stamp  // what the segment continues
}

// StampAt returns the stamp after the segment, if it has durable data and ends at c.
func (l Label) StampAt(c Cursor) Stamp {
	return Stamp{Serial: l.Base.Serial + 1, Nonce: l.Nonce, End: c.Offset, Sum: c.sum}
}

func (l Label) write(log []byte) {
	data := le.AppendUint32(le.AppendUint32(append(make([]byte, 0, LabelSize), labelMagic...), labelVersion), uint32(l.Seq))
	data = le.AppendUint64(le.AppendUint64(le.AppendUint64(append(data, l.Database[:]...), l.Generation), l.Journal), l.Nonce)
	data = l.Base.Append(data)[:LabelSize-4]
	copy(log, data)
	failpoint.Hit("segment.labelling")
	le.PutUint32(log[LabelSize-4:], Checksum(0, data))
}

// ReadLabel returns a segment's label, and the position of its first record.
func ReadLabel(log []byte) (Label, Cursor, error) {
	at, version, err := checkLabel(log, LabelSize)
	if err != nil || version < labelVersion {
		return Label{}, Cursor{}, ErrNoLabel
	}
	if version > labelVersion {
		return Label{}, Cursor{}, fmt.Errorf("%w: journal format %d, where this one reads %d", dberr.ErrNewerFormat, version, labelVersion)
	}
	return Label{
		Seq: Seq(le.Uint32(log[12:])), Database: [16]byte(log[16:32]), Generation: le.Uint64(log[32:]),
		Journal: le.Uint64(log[40:]), Nonce: le.Uint64(log[48:]), Base: ParseStamp(log[56:]),
	}, at, nil
}

// checkLabel verifies the magic and the checksum of a label of size bytes.
func checkLabel(log []byte, size uint32) (first Cursor, version uint32, err error) {
	if len(log) < int(size) || string(log[:8]) != labelMagic {
		return Cursor{}, 0, ErrNoLabel
	}
	sum := le.Uint32(log[size-4:])
	if sum != Checksum(0, log[:size-4]) {
		return Cursor{}, 0, ErrNoLabel
	}
	return Cursor{Offset: size, sum: sum}, le.Uint32(log[8:]), nil
}

// A Cursor stands between two records of a segment.
type Cursor struct {
	Offset uint32
	sum    uint32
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

// AlikeBytes is how much of each record's content [Cursor.SkipAlike] compares.
const AlikeBytes = 4

// SkipAlike moves past the valid records at c that have the size and the first AlikeBytes of content, which
// is that of the record before c. It returns how many there were.
func (c *Cursor) SkipAlike(log, content []byte) (count int) {
	size, rest := uint32(len(content)), log[c.Offset:]
	if len(content) < AlikeBytes || len(rest) < RecordHeader+AlikeBytes || le.Uint32(rest) != size || le.Uint32(rest[RecordHeader:]) != le.Uint32(content) {
		return 0
	}
	if hasShortChecksum && size < shortData {
		count = countAlikeQuickly(rest, size, le.Uint32(content), c.sum)
	} else {
		count = countAlike(rest, size, le.Uint32(content), c.sum)
	}
	if count > 0 {
		c.Offset += uint32(count) * (RecordHeader + size)
		c.sum = le.Uint32(log[c.Offset-size-4:])
	}
	return count
}

// countAlike returns how many valid records at the front of log have size bytes of content, which start
// with start. The first continues the checksum sum.
func countAlike(log []byte, size, start, sum uint32) (count int) {
	for c := (Cursor{sum: sum}); ; count++ {
		if at, ok := c.Next(log); !ok || c.Offset-at != size || le.Uint32(log[at:]) != start {
			return count
		}
	}
}

// Commit completes the record whose content the caller has written into seg from
// c.Offset+RecordHeader up to end, and makes it visible. The caller holds the
// write lock, and c is at the tail.
func (j *Journal) Commit(seg *Segment, c *Cursor, end uint32) Mark {
	*c = c.finishRecord(seg.Log, end)
	m := j.advance(seg.Seq, end)
	// Readers may still have these cache lines from an earlier segment in this place.
	if ahead := int(end) + 1024; ahead < len(seg.Log) {
		prefetch(&seg.Log[ahead])
	}
	return m
}

// CommitParts is Commit for a record of which the caller has written only the start, up to the offset
// at. The three parts follow that, and must fit in the segment. The tail is stored with [StoreUnfenced].
func (j *Journal) CommitParts(seg *Segment, c *Cursor, at uint32, head, payload, tail []byte) (Mark, error) {
	end := at + uint32(len(head)+len(payload)+len(tail))
	record := seg.Log[c.Offset:end]
	content, written := record[RecordHeader:], int(at-c.Offset-RecordHeader)
	var sum uint32
	if hasShortChecksum && len(content) < shortData {
		sum = shortJoin(c.sum, content, written, head, payload, tail)
	} else {
		sum = join(c.sum, content, written, head, payload, tail)
	}
	if err := failpoint.Err("commit.written"); err != nil {
		return 0, err
	}
	le.PutUint64(record, uint64(sum)<<32|uint64(len(content)))
	failpoint.Hit("commit.sealed")
	m := mark(seg.Seq, end)
	StoreUnfenced(&j.header.tail, uint64(m))
	*c = Cursor{Offset: end, sum: sum}
	return m, nil
}

// join fills dst, after its first written bytes, with the three parts. It continues the checksum sum
// over all of dst.
func join(sum uint32, dst []byte, written int, a, b, c []byte) uint32 {
	_ = append(append(append(dst[:written], a...), b...), c...)
	return Checksum(sum, dst)
}

// CommitFrom is Commit for a record that was written in log, a copy of the segment. It
// writes with a system call, which after a sync is cheaper than a page fault.
func (j *Journal) CommitFrom(seg *Segment, log []byte, c *Cursor, end uint32) (Mark, error) {
	next := c.finishRecord(log, end)
	if j.file == nil {
		copy(seg.Log[c.Offset:], log[c.Offset:end])
	} else if _, err := j.file.WriteAt(log[c.Offset:end], seg.extent.offset()+int64(c.Offset)); err != nil {
		return 0, err
	}
	*c = next
	return j.advance(seg.Seq, end), nil
}

// finishRecord writes the header of the record at c, and returns the position after it.
func (c Cursor) finishRecord(log []byte, end uint32) Cursor {
	start := c.Offset + RecordHeader
	sum := Checksum(c.sum, log[start:end])
	le.PutUint32(log[c.Offset:], end-start)
	le.PutUint32(log[c.Offset+4:], sum)
	return Cursor{Offset: end, sum: sum}
}

func (j *Journal) advance(seq Seq, end uint32) Mark {
	failpoint.Hit("commit.sealed")
	m := mark(seq, end)
	j.header.tail.Store(uint64(m))
	return m
}
