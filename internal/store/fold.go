package store

import (
	"encoding/binary"
	"maps"
	"slices"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// chunkSize is the most that one bbolt value holds of a list. Long runs are
// several times faster to write than a row for each entry.
const chunkSize = 64<<10 - 256

// fold writes the net changes in x to f. An inbox without its slot is removed,
// which after a recovery is every inbox.
func (x *index) fold(f *boltfile.File, slots []journal.Slot) {
	for name, t := range x.tables {
		b := f.Writer(name)
		for _, key := range slices.Sorted(maps.Keys(t.masked)) {
			b.Delete([]byte(key))
		}
		t.rows.Scan(func(r row) bool {
			b.Put(r.key, r.value)
			return true
		})
	}
	// Reading an inbox leaves no trace in the log, so check the cursor of every
	// inbox that is stored in bbolt.
	for _, l := range readCatalog(f, inboxKind) {
		if known := x.lists[l.name]; known != nil && known.bound {
			continue
		}
		storedHead := l.head
		if slot := l.name.liveSlot(slots); slot != nil {
			l.tail = baseOf(slot)
			l.base = l.tail
		}
		if l.followCursor(slots); l.head != storedHead {
			x.foldList(f, l)
		}
	}
	for _, l := range x.bound {
		if l.name.isInbox() {
			l.followCursor(slots)
		}
		x.foldList(f, l)
	}
}

// readCatalog returns the stored lists of one kind.
func readCatalog(f *boltfile.File, kind byte) (lists []*List) {
	c := f.Cursor(boltfile.ListBucket)
	for k, v := c.Seek([]byte{kind}); k != nil && k[0] == kind; k, v = c.Next() {
		lists = append(lists, parseCatalog(k, v))
	}
	return lists
}

// foldList deletes l's chunks before its head, stores its head and tail, and appends
// its entries from the log.
func (x *index) foldList(f *boltfile.File, l *List) {
	b, catalog := f.Writer(l.name.Bucket), f.Writer(boltfile.ListBucket)
	b.MarkChunks()
	b.DeleteRange(chunkKey(l.name, 0), chunkKey(l.name, l.head.Off))
	if l.dropped || l.name.isInbox() && l.head == l.tail {
		catalog.Delete(catalogKey(l.name))
		return
	}
	catalog.Put(catalogKey(l.name), binary.AppendUvarint(AppendPosition(AppendPosition(nil, l.head), l.tail), uint64(l.name.slot)))

	w := chunkWriter{bucket: b, name: l.name, off: max(l.head.Off, l.base.Off), end: l.tail.Off}
	var frame [codec.FrameSize]byte
	for e := range x.entriesFrom(l, max(l.head.Seq, l.base.Seq)) {
		if len(w.data)+codec.FrameSize+e.size() > chunkSize {
			w.flush()
		}
		be.PutUint32(frame[:], uint32(e.size()))
		w.write(frame[:])
		w.write(e.prefix.of(x.log))
		w.write(e.body.of(x.log))
	}
	w.flush()
}

// A chunkWriter cuts a list's framed entries into chunks and stores them.
type chunkWriter struct {
	bucket   boltfile.Writer
	name     ListName
	data     []byte
	off, end uint64 // list offsets: where data starts, and where the last chunk will end
}

func (w *chunkWriter) write(p []byte) {
	for len(p) > 0 {
		if len(w.data) == chunkSize {
			w.flush()
		}
		if w.data == nil { // bbolt keeps each value until the commit
			w.data = make([]byte, 0, min(w.end-w.off, chunkSize)+boltfile.ChecksumSize)
		}
		n := min(len(p), chunkSize-len(w.data))
		w.data, p = append(w.data, p[:n]...), p[n:]
	}
}

func (w *chunkWriter) flush() {
	if len(w.data) > 0 {
		w.off += uint64(len(w.data))
		w.bucket.PutOwned(chunkKey(w.name, w.off), w.data)
		w.data = nil
	}
}
