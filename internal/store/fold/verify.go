package fold

import (
	"cmp"
	"context"
	"fmt"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/index"
)

// Verify checks all that can be checked of the file alone: its pages, its rows, the chunks
// of its lists, and its bodies.
func Verify(ctx context.Context, f *boltfile.File, progress boltfile.Progress) error {
	m, err := f.ReadMeta()
	if err != nil {
		return err
	}
	v := verifier{f: f, meta: m, bodies: map[uint64]*bodyState{}}
	return f.Verify(ctx, progress, v.visit, func() error { return cmp.Or(v.lists(), v.bodyCounts()) })
}

type verifier struct {
	f      *boltfile.File
	meta   boltfile.Meta
	bodies map[uint64]*bodyState
}

// A bodyState is what the file says about one body.
type bodyState struct {
	refs, counted uint64
	spent         uint64 // how many of refs are from inboxes' chunks that are garbage
	size          uint32 // as its references have it
	stored        uint32 // where its chunks end
	gap, garbage  bool
	pinned        bool // so it may be still being written
}

func (v *verifier) body(id uint64) *bodyState {
	if v.bodies[id] == nil {
		v.bodies[id] = new(bodyState)
	}
	return v.bodies[id]
}

func (v *verifier) visit(bucket boltfile.Bucket, r boltfile.Row) {
	for _, ref := range [...]codec.Body{r.Body, r.Overflow} {
		if !ref.None() {
			b := v.body(ref.ID)
			b.refs, b.size, b.pinned = b.refs+1, max(b.size, ref.Size), b.pinned || bucket == boltfile.PinBucket
		}
	}
	switch {
	case len(r.Value) > boltfile.ChunkSize+2*codec.BodySize && v.meta.Format > 1 && !v.meta.Upgrading:
		dberr.Must(dberr.Corrupt("the row %.60q in %s is larger than a chunk", r.Key, bucket))
	case bucket == boltfile.BodyBucket && len(r.Key) == codec.BodySize:
		b, end := v.body(be.Uint64(r.Key)), be.Uint32(r.Key[8:])
		b.gap, b.stored = b.gap || end-b.stored != uint32(len(r.Value)), end
	case bucket == boltfile.RefBucket && len(r.Key) == 8:
		d := codec.NewDecoder(r.Value)
		v.body(be.Uint64(r.Key)).counted = d.Uint()
	case bucket == boltfile.BodyBucket || bucket == boltfile.RefBucket:
		dberr.Must(dberr.Corrupt("%s has the malformed key %.60q", bucket, r.Key))
	case bucket != boltfile.GarbageBucket || r.Key[0] == index.GarbageList:
	case r.Key[0] == index.GarbageBody && len(r.Key) == 9:
		v.body(be.Uint64(r.Key[1:])).garbage = true
	default:
		parseDiscard(r.Key)
	}
}

func (v *verifier) bodyCounts() error {
	for id, b := range v.bodies {
		switch {
		case b.refs != b.counted:
			return dberr.Corrupt("the body %x has %d references, and counts %d", id, b.refs, b.counted)
		case b.refs == 0 && !b.garbage:
			return dberr.Corrupt("the body %x belongs to no row or list", id)
		case b.refs > b.spent && !v.meta.Partial && (b.gap || b.stored != b.size && !b.pinned):
			return index.MissingBody(codec.Body{ID: id, Size: b.size})
		}
	}
	return nil
}

// lists verifies that each list's chunks hold just its entries, and that there are no
// chunks without a list.
func (v *verifier) lists() error {
	chunks := map[boltfile.Bucket]int{}
	for _, l := range append(index.Catalog(v.f, index.InboxKind), index.Catalog(v.f, index.ListKind)...) {
		fault := func(what string) error {
			return dberr.Corrupt("the list %.60q in %s %s", l.Name.Key, l.Name.Bucket, what)
		}
		garbage := v.f.Get(boltfile.GarbageBucket, append([]byte{index.GarbageList}, index.CatalogKey(l.Name)...)).Key != nil
		cursor := v.f.Cursor(l.Name.Bucket)
		at, next := l.Head.Off, l.Head // how far the chunks reach, and the next entry
		for r := cursor.Seek(index.ChunkKey(l.Name, 0)); ; r = cursor.Next() {
			c, ok := index.ParseChunk(l.Name, r)
			if !ok {
				break
			}
			if chunks[l.Name.Bucket]++; garbage && c.End <= l.Head.Off {
				// A crash can come between such a chunk and its body, and recovery skips their segment.
				if l.Name.IsInbox() && !c.Body.None() {
					v.body(c.Body.ID).spent++
				}
				continue
			}
			if c.End <= at || c.Start > at || c.Start < at && at != l.Head.Off {
				return fault(fmt.Sprint("has a gap or an overlap at ", at))
			}
			if c.HasSeq && c.Start >= l.Head.Off && (codec.Position{Seq: c.Seq, Off: c.Start}) != next {
				return fault(fmt.Sprint("has a chunk with the wrong number at ", at))
			}
			for next.Off >= c.Start && next.Off+codec.FrameSize <= c.Start+uint64(len(c.Data)) {
				next = next.After(int(be.Uint32(c.Data[next.Off-c.Start:])))
			}
			at = c.End
		}
		if at != l.Tail.Off || next != l.Tail {
			return fault("does not have the entries that it should")
		}
	}
	return v.f.CheckChunkCounts(chunks)
}
