package fold

import (
	"bytes"
	"math"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/index"
)

// Data that has become unreachable stays in the file until its space is needed. bbolt
// reads and writes its whole list of free pages at every commit, so freeing a large
// backlog at once would slow down every checkpoint after it.

// freeTarget is how many free bytes the file keeps in hand, if it has garbage to free.
const freeTarget = 4 << 20

// maxReclaimRows bounds the memory of a commit that deletes many small rows.
const maxReclaimRows = 200_000

func (w *writer) addGarbage(key []byte) { w.put(boltfile.GarbageBucket, boltfile.Row{Key: key}) }

func parseDiscard(key []byte) (bucket boltfile.Bucket, prefix []byte) {
	d := codec.NewDecoder(key[1:])
	if bucket, prefix = boltfile.Bucket(d.Field()), d.Rest(); key[0] != index.GarbageRows || !d.OK() || bucket == "" {
		dberr.Must(dberr.Corrupt("%s has the malformed key %.60q", boltfile.GarbageBucket, key))
	}
	return bucket, prefix
}

// A budget is how much more garbage a commit should delete.
type budget struct{ bytes, rows int64 }

func (b *budget) spent() bool { return b.bytes <= 0 || b.rows <= 0 }

// reclaim deletes about as much garbage as the commit has written, so that the file does
// not grow while it has any. free is the size of the file's free pages.
func (w *writer) reclaim(free int64) {
	// Garbage goes a chunk at a time, so small commits would otherwise free more than they use.
	wholeChunks := w.written - w.written%boltfile.ChunkSize
	b := budget{bytes: max(wholeChunks, freeTarget-free, min(w.WantFree, stepBytes)), rows: maxReclaimRows}
	if w.legacy { // format 1 has no garbage
		b = budget{math.MaxInt64, math.MaxInt64}
	}
	// Deleting rows can turn bodies into garbage, whose keys sort before theirs.
	for again := true; again; w.countRefs() {
		w.MoreGarbage = false
		for from := []byte{0}; !w.MoreGarbage; {
			var r boltfile.Row
			for r = range w.bucket(boltfile.GarbageBucket).Rows(from) {
				break
			}
			if r.Key == nil {
				break
			}
			if from = append(bytes.Clone(r.Key), 0); b.spent() {
				w.MoreGarbage = true
			} else if w.reclaimOne(r.Key, &b) {
				w.delete(boltfile.GarbageBucket, r)
			} else {
				w.MoreGarbage = b.spent()
			}
		}
		again = len(w.refs) > 0
	}
}

// reclaimOne deletes what a row of garbage names, and reports whether it is done with it.
func (w *writer) reclaimOne(key []byte, b *budget) (done bool) {
	switch key[0] {
	case index.GarbageBody:
		if len(key) != 9 {
			break
		}
		id := be.Uint64(key[1:])
		if w.refCount(id) > 0 {
			return true
		}
		_, needed := w.needed[id]
		return (!needed || !w.partial) && w.deleteRows(boltfile.BodyBucket, key[1:], b, nil)
	case index.GarbageList:
		r := w.bucket(boltfile.ListBucket).Get(key[1:])
		if r.Key == nil {
			return true
		}
		s := index.ParseCatalog(r)
		done = w.deleteRows(s.Name.Bucket, []byte(s.Name.Key), b, func(r boltfile.Row) bool {
			c, ok := index.ParseChunk(s.Name, r)
			return ok && c.End <= s.Head.Off
		})
		if done && s.Dropped {
			w.delete(boltfile.ListBucket, r)
		}
		return done
	}
	bucket, prefix := parseDiscard(key)
	return w.deleteRows(bucket, prefix, b, nil)
}

// deleteRows deletes the rows whose keys start with prefix, up to the first for which
// garbage is false if that is given. It reports whether the budget sufficed.
func (w *writer) deleteRows(bucket boltfile.Bucket, prefix []byte, b *budget, garbage func(boltfile.Row) bool) (done bool) {
	var rows []boltfile.Row
	done = true
	for r := range w.bucket(bucket).Rows(prefix) {
		if !bytes.HasPrefix(r.Key, prefix) || garbage != nil && !garbage(r) {
			break
		}
		if done = !b.spent(); !done {
			break
		}
		rows = append(rows, r)
		b.bytes, b.rows = b.bytes-int64(len(r.Key)+len(r.Value)), b.rows-1
	}
	for _, r := range rows {
		w.delete(bucket, r)
	}
	return done
}
