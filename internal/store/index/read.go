package index

import (
	"slices"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// At returns the entry at p, which is at or after the head and before the tail, and the
// position of the next. The entry is valid until the next call of At or Entry.
func (l *List) At(p codec.Position) (entry []byte, next codec.Position) {
	entry, _, next = l.Entry(p)
	return entry, next
}

// Entry is At for an entry that may end in a body. The body's bytes are not in data.
func (l *List) Entry(p codec.Position) (data []byte, body codec.Body, next codec.Position) {
	tx := &l.x.tx
	if part := l.partAt(p); part != nil {
		prefix, data, body := part.entryAt(p.Seq).In(part.layer.log)
		if len(prefix) > 0 {
			tx.scratch = append(append(tx.scratch[:0], prefix...), data...)
			data = slices.Clip(tx.scratch)
		}
		return data, body, p.After(len(data) + int(body.Size))
	}
	next = l.Skip(p)
	data = l.stored(p.Off)[codec.FrameSize:]
	if l.chunk.End < next.Off { // it goes on in the next chunks
		for tx.scratch = append(tx.scratch[:0], data...); l.chunk.End < next.Off; {
			tx.scratch = append(tx.scratch, l.stored(l.chunk.End)...)
		}
		data = tx.scratch
	}
	if l.chunk.End == next.Off {
		body = l.chunk.Body
	}
	size := next.Off - p.Off - codec.FrameSize - uint64(body.Size)
	if size > uint64(len(data)) {
		l.malformed(p)
	}
	return data[:size:size], body, next
}

// Frames returns the entries from p on that lie side by side in the database file, each after its
// length as a u32, and the position after them. It stops before the entry number end, and once it has
// size bytes. It returns nothing if the entry at p is in the journal, has a body or is split: Entry
// reads those. The result is valid until the transaction ends.
func (l *List) Frames(p codec.Position, end uint64, size int) (frames []byte, next codec.Position) {
	if end = min(end, l.base.Seq); p.Seq >= end {
		return nil, p
	}
	data, n := l.stored(p.Off), 0
	for p.Seq < end && n < size && len(data)-n >= codec.FrameSize {
		length := int(be.Uint32(data[n:]))
		if length > len(data)-n-codec.FrameSize {
			break
		}
		n, p = n+codec.FrameSize+length, p.After(length)
	}
	return data[:n:n], p
}

// Skip returns the position after the entry at p, without reading the entry.
func (l *List) Skip(p codec.Position) codec.Position {
	if part := l.partAt(p); part != nil {
		return p.After(part.entryAt(p.Seq).size(part.layer.log))
	}
	data := l.stored(p.Off)
	if len(data) < codec.FrameSize || !p.After(int(be.Uint32(data))).UpTo(l.base) {
		l.malformed(p)
	}
	return p.After(int(be.Uint32(data)))
}

func (l *List) malformed(p codec.Position) {
	dberr.Must(dberr.Corrupt("entry %d of the list %.60q in %s is malformed", p.Seq, l.name.Key, l.name.Bucket))
}

// partAt returns the part that has the entry at p, or nil if the database file has it.
func (l *List) partAt(p codec.Position) *part {
	if p.Seq < l.base.Seq {
		return nil
	}
	for _, part := range l.parts {
		if p.Seq >= part.base.Seq && p.Seq < part.tail.Seq {
			return part
		}
	}
	panic(dberr.Abort{Err: dberr.Corrupt("the list %.60q in %s has no entry %d", l.name.Key, l.name.Bucket, p.Seq)})
}

// A chunk is a [Chunk] that a view of the database file has returned.
type chunk struct {
	Chunk
	from *boltfile.File
	view uint64 // Index.views when it was read
}

// stored returns the list's bytes in the database file from off to the end of their chunk.
func (l *List) stored(off uint64) []byte {
	c, f := &l.chunk, l.x.host.Disk()
	if c.from != f || c.view != l.x.views || off >= c.End || off < c.Start {
		found, ok := ParseChunk(l.name, f.Seek(l.name.Bucket, ChunkKey(l.name, off+1)))
		if !ok || off < found.Start || off >= found.Start+uint64(len(found.Data)) {
			dberr.Must(dberr.Corrupt("the list %.60q in %s lacks its bytes at %d", l.name.Key, l.name.Bucket, off))
		}
		*c = chunk{found, f, l.x.views}
	}
	return c.Data[min(off-c.Start, uint64(len(c.Data))):]
}

// ViewChanged tells the index that what it has read from the database file is no longer
// valid.
func (x *Index) ViewChanged() { x.views++ }

// Advance returns the first position at or after p that has at least bytes bytes of
// entries before it, or else the tail. It reads only a few chunks, however far that is.
func (l *List) Advance(p codec.Position, bytes uint64) codec.Position {
	if l.tail.Bytes() < bytes {
		return l.tail
	}
	if p.Seq < l.base.Seq && l.base.Bytes() < bytes {
		p = l.base
	}
	// Each jump lands short by the frames of the entries that it passes, so it is repeated.
	for p.Seq < l.base.Seq && p.Bytes() < bytes {
		c, ok := ParseChunk(l.name, l.x.host.Disk().Seek(l.name.Bucket, ChunkKey(l.name, bytes+codec.FrameSize*p.Seq)))
		start := codec.Position{Seq: c.Seq, Off: c.Start}
		if !ok || !c.HasSeq || start.Seq <= p.Seq || start.Bytes() >= bytes {
			break
		}
		p = start
	}
	for p.Seq < l.base.Seq && p.Bytes() < bytes {
		p = l.Skip(p)
	}
	for _, part := range l.parts {
		if p.Bytes() >= bytes || p.Seq >= part.tail.Seq {
			continue
		}
		if part.tail.Bytes() < bytes {
			p = part.tail
			continue
		}
		for e := range part.entries(p.Seq) {
			if p = p.After(e.size(part.layer.log)); p.Bytes() >= bytes {
				break
			}
		}
	}
	return p
}

// Search returns the position of the first entry from p on for which found is true, or
// else the tail. found must be false for all entries before some one, and true from there
// on. Search calls it for a number of entries that is logarithmic in the list's size.
func (l *List) Search(p codec.Position, found func(at codec.Position, data []byte) bool) codec.Position {
	// found is true of every entry that has at least limit bytes before it.
	for limit := l.tail.Bytes() + 1; p != l.tail; {
		middle := p.Bytes() + (limit-min(limit, p.Bytes()))/2
		at := l.Advance(p, middle)
		if at != l.tail {
			if data, next := l.At(at); !found(at, data) {
				p = next
				continue
			}
		}
		if limit = middle; at == p {
			break
		}
	}
	return p
}
