package fold

import (
	"encoding/binary"
	"math"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/index"
)

var be = binary.BigEndian

// stored returns a list's row in the catalog, and whether there is one.
func (w *writer) stored(name index.ListName) (index.Stored, bool) {
	if r := w.bucket(boltfile.ListBucket).Get(index.CatalogKey(name)); r.Key != nil {
		return index.ParseCatalog(r), true
	}
	return index.Stored{Name: name}, false
}

// trimLists moves the heads of the stored lists, which makes the chunks before them garbage.
func (w *writer) trimLists(changed []index.ChangedList) {
	// Reading an inbox leaves no trace in the journal, so every stored one may have changed.
	var inboxes []index.Stored
	for r := range w.bucket(boltfile.ListBucket).Rows([]byte{index.InboxKind}) {
		if r.Key[0] != index.InboxKind {
			break
		}
		inboxes = append(inboxes, index.ParseCatalog(r))
	}
	for _, s := range inboxes {
		head := index.InboxHead(s.Name, w.Slots, s.Tail)
		w.trim(s, head, head == s.Tail)
	}
	for _, l := range changed {
		switch s, ok := w.stored(l.Name); {
		case !ok || l.Name.IsInbox():
		case s.Dropped && !s.Tail.UpTo(l.Head):
			// A power loss has undone the commit that removed the last of an earlier list of
			// this name, after the new one was started.
			w.reclaimOne(append([]byte{index.GarbageList}, index.CatalogKey(l.Name)...), &budget{math.MaxInt64, math.MaxInt64})
		default:
			w.trim(s, l.Head, l.Dropped)
		}
	}
}

// trim moves a stored list's head, and its tail too if the head passes that.
func (w *writer) trim(s index.Stored, head codec.Position, dropped bool) {
	if head.Seq < s.Head.Seq || head == s.Head && dropped == s.Dropped {
		return
	}
	if s.Head, s.Dropped = head, dropped; s.Tail.Seq < head.Seq {
		s.Tail = head
	}
	w.put(boltfile.ListBucket, s.Row())
	w.addGarbage(append([]byte{index.GarbageList}, index.CatalogKey(s.Name)...))
	w.pause()
}

// writeList appends the entries that a list still needs and the file does not have yet.
func (w *writer) writeList(l index.ChangedList) {
	s, exists := w.stored(l.Name)
	if l.Name.IsInbox() {
		l.Head = index.InboxHead(l.Name, w.Slots, l.Tail)
		l.Dropped = l.Head == l.Tail
	}
	if l.Dropped || exists && s.Tail.Seq >= l.Tail.Seq {
		return
	}
	if !exists || s.Tail.Seq <= l.Head.Seq {
		if exists {
			w.trim(s, l.Head, false)
		}
		s.Head, s.Tail = l.Head, l.Head
	}
	if s.Dropped = false; s.Tail.Seq < l.Base.Seq {
		dberr.Must(dberr.Corrupt("the list %.60q in %s lacks its entry %d", l.Name.Key, l.Name.Bucket, s.Tail.Seq))
	}
	w.bucket(l.Name.Bucket).MarkChunks()
	c := chunkWriter{writer: w, name: l.Name, start: s.Tail.Off, end: l.Tail.Off}
	for e, log := range l.Entries(s.Tail.Seq) {
		prefix, data, body := e.In(log)
		if len(c.data)+codec.FrameSize+len(prefix)+len(data) > w.chunkSize() {
			c.flush(codec.Body{})
		}
		if len(c.data) == 0 {
			if w.written+w.touched >= w.limit {
				w.put(boltfile.ListBucket, s.Row())
				w.endCommit()
			}
			c.seq, c.hasSeq = s.Tail.Seq, !w.legacy
		}
		size := len(prefix) + len(data) + int(body.Size)
		var frame [codec.FrameSize]byte
		be.PutUint32(frame[:], uint32(size))
		c.write(frame[:])
		c.write(prefix)
		if c.write(data); !body.None() || !c.hasSeq && !w.legacy {
			c.flush(body)
		}
		s.Tail = s.Tail.After(size)
	}
	c.flush(codec.Body{})
	w.put(boltfile.ListBucket, s.Row())
	w.pause()
}

// A chunkWriter packs a list's entries into chunks, which are several times faster to
// write than a row for each.
type chunkWriter struct {
	*writer
	name       index.ListName
	data       []byte
	start, end uint64 // offsets in the list: of data, and of all that is to come
	seq        uint64 // of the entry at start, if hasSeq
	hasSeq     bool
}

func (c *chunkWriter) write(p []byte) {
	for size := c.chunkSize(); len(p) > 0; {
		if len(c.data) == size {
			c.flush(codec.Body{})
		}
		if c.data == nil { // bbolt keeps each value until the commit
			c.data = make([]byte, 0, min(c.end-c.start, uint64(size))+boltfile.ChecksumSize)
		}
		n := min(len(p), size-len(c.data))
		c.data, p = append(c.data, p[:n]...), p[n:]
	}
}

// flush ends the chunk, whose last entry ends in body unless that is none.
func (c *chunkWriter) flush(body codec.Body) {
	if len(c.data) == 0 {
		return
	}
	c.start += uint64(len(c.data)) + uint64(body.Size)
	r := boltfile.Row{Key: index.ChunkKey(c.name, c.start), Value: c.data, Body: body}
	if c.hasSeq {
		r.Key = be.AppendUint64(r.Key, c.seq)
	}
	if c.data, c.hasSeq = nil, false; !body.None() { // the buffer is mostly empty, so keep it
		c.data, r.Value = r.Value[:0], withRoomToSeal(r.Value)
	}
	c.put(c.name.Bucket, r)
}
