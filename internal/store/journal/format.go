package journal

import (
	"io/fs"
	"math/rand/v2"
	"time"
	"unsafe"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/sys/perm"
)

// A Setup says how to start a journal.
type Setup struct {
	SegmentSize int
	Database    [16]byte
	Base        Stamp       // what the database file holds
	Like        fs.FileInfo // the file whose permissions the journal takes
	// Prewrite writes the first segment's blocks as well as reserving them, which makes
	// each later sync cheaper.
	Prewrite bool
	// Reuse, if set, is the file's present content, whose disk blocks Format keeps. On a
	// full disk, another program could take any block that is given back.
	Reuse *Leftover
}

// smallestLog is the least room for segments with which a journal starts on a full disk.
const smallestLog = 64 << 10

// Format discards the file's content and maps it with an empty chain. The caller is
// alone. After an error Format may be called again.
func (j *Journal) Format(s Setup) error {
	size := int(roundUp(int64(s.SegmentSize)))
	_ = perm.Copy(int(j.file.Fd()), s.Like) // the file may be another user's
	if err := j.discard(s.Reuse); err != nil {
		return err
	}
	failpoint.Hit("format.truncated")
	j.regions = regions(size)
	err := j.allocate(0, HeaderSize)
	if err == nil {
		err = j.allocate(j.slotOffset(0), slotGrowth*slotSize)
	}
	if err != nil {
		return err
	}
	room := int64(size)
	for err = j.allocate(HeaderSize, room); dberr.IsDiskFull(err) && room > smallestLog; err = j.allocate(HeaderSize, room) {
		room = roundUp(room / 2)
	}
	if err == nil && s.Prewrite {
		err = j.fill(0, HeaderSize+room)
	}
	if err == nil {
		err = j.mmap(size)
	}
	if err != nil {
		return err
	}
	j.initHeader(room)
	j.header.database, j.header.next = s.Database, s.Base
	return nil
}

// discard empties the file, or erases the header and the labels of its content.
func (j *Journal) discard(content *Leftover) error {
	if content == nil || !isOurs(content.File) {
		if info, err := j.file.Stat(); err == nil && info.Size() == 0 {
			return nil
		}
		return j.file.Truncate(0)
	}
	const keep = int64(unsafe.Offsetof(j.header.segmentSize)) // the words that say whose file it is
	_, err := j.file.WriteAt(make([]byte, HeaderSize-keep), keep)
	for _, seg := range content.Segments {
		if err == nil {
			_, err = j.file.WriteAt(make([]byte, LabelSize), int64(len(content.File)-len(seg.Log)))
		}
	}
	return err
}

// initHeader fills in a zeroed header. The first room bytes after it have disk blocks.
func (j *Journal) initHeader(room int64) {
	h := j.header
	h.old.layout.Store(layout1) // first, so that recovery recognises a half-formatted file
	h.layout.Store(layout)
	failpoint.Hit("format.marked")
	h.old.logSize, h.old.checkpointing = MinSize, 1
	h.segmentSize.Store(uint32(j.segmentSize))
	h.id = rand.Uint64()
	h.allocated[0].Store(uint64(HeaderSize + room))
	h.allocated[1].Store(uint64(j.regions[1].offset()))
	h.synced.Store(uint64(mark(firstSeq, 0)))
	h.tail.Store(uint64(mark(firstSeq-1, 0) | sealedBit))
}

// NewPrivate returns a journal in this process's own memory, for transactions that no
// other handle sees. parent, unless it is nil, says which owners are alive.
func NewPrivate(parent *Journal, segmentSize int) (*Journal, error) {
	j := newJournal("a private journal", time.Hour)
	if j.parent = parent; parent != nil {
		j.self = parent.self
	}
	if err := j.mmap(segmentSize); err != nil {
		return nil, err
	}
	j.initHeader(0)
	return j, nil
}

// CopySlots gives a private journal the state of its parent's inboxes. The caller holds
// the parent's write lock.
func (j *Journal) CopySlots() {
	from := j.parent.Slots()
	for i := range from {
		to := &j.slots[i]
		for n := range to.ID {
			to.ID[n].Store(from[i].ID[n].Load())
		}
		to.Owner.Store(from[i].Owner.Load())
		to.BaseSeq.Store(from[i].BaseSeq.Load())
		to.BaseOff.Store(from[i].BaseOff.Load())
		to.Cursor.Store(from[i].Cursor.Load())
	}
	j.header.slots.Store(uint32(len(from)))
}
