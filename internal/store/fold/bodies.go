package fold

import (
	"bytes"
	"maps"
	"slices"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/index"
)

// The file counts the references that its own rows and chunks have to each body. The
// segments count none: whatever they refer to was alive when they were written.

// refer adds n to the reference counts of the row's bodies.
func (w *writer) refer(r boltfile.Row, n int64) {
	for _, body := range [...]codec.Body{r.Body, r.Overflow} {
		if !body.None() {
			w.refs[body.ID] += n
		}
	}
}

// refCount returns a body's count as of the last countRefs.
func (w *writer) refCount(id uint64) int64 {
	d := codec.NewDecoder(w.bucket(boltfile.RefBucket).Get(index.BodyKey(id)).Value)
	return int64(d.Uint())
}

// countRefs writes the changes to the counts. A body that has no reference left becomes
// garbage.
func (w *writer) countRefs() {
	for _, id := range slices.Sorted(maps.Keys(w.refs)) {
		key := index.BodyKey(id)
		switch count := w.refCount(id) + w.refs[id]; {
		case count < 0:
			dberr.Must(dberr.Corrupt("the body %x has more references than it counts", id))
		case count == 0:
			w.delete(boltfile.RefBucket, boltfile.Row{Key: key})
			w.addGarbage(append([]byte{index.GarbageBody}, key...))
		case w.refs[id] != 0:
			w.put(boltfile.RefBucket, boltfile.Row{Key: key, Value: codec.AppendUints(nil, uint64(count))})
		}
	}
	clear(w.refs)
}

// writeBodies writes the segments' pieces of the bodies that the file refers to.
func (w *writer) writeBodies() {
	for p := range w.Index.BodyPieces() {
		if w.refCount(p.ID)+w.refs[p.ID] > 0 {
			w.putBodyChunks(p, true)
		}
	}
}

// putBodyChunks writes what the file lacks of a piece. With pause it may end the commit
// in between.
func (w *writer) putBodyChunks(p index.BodyPiece, pause bool) {
	// An earlier try may have written some of it, in chunks of another size.
	end := p.Offset + uint32(len(p.Data))
	for r := range w.bucket(boltfile.BodyBucket).Rows(index.BodyChunkKey(p.ID, p.Offset+1)) {
		if !bytes.HasPrefix(r.Key, index.BodyKey(p.ID)) || p.Offset == end {
			break
		}
		written := min(be.Uint32(r.Key[8:]), end)
		p.Offset, p.Data = written, p.Data[written-p.Offset:]
	}
	for data := range slices.Chunk(p.Data, w.chunkSize()) {
		p.Offset += uint32(len(data))
		w.put(boltfile.BodyBucket, boltfile.Row{Key: index.BodyChunkKey(p.ID, p.Offset), Value: withRoomToSeal(data)})
		if pause {
			w.pause()
		}
	}
}
