// Package fold writes the net changes of journal segments into the database file, deletes
// garbage there as its space is needed, and verifies the result.
//
// A fold can be repeated: writing the same segments again, alone or with later ones, over
// a file that has all or some of them gives the same data. So a fold that was cut short
// needs no undoing, and a large one can take several commits.
package fold

import (
	"context"
	"errors"
	"iter"
	"math"
	"math/rand/v2"
	"runtime/debug"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// A Job is one fold.
type Job struct {
	File  *boltfile.File // open for writing
	Meta  boltfile.Meta  // of File; Run keeps it up to date
	Index *index.Index   // has the segments, and nothing else

	// Stamp and Journal are for the file's Meta once it has all of the segments.
	Stamp   journal.Stamp
	Journal uint64
	// Slots say how far each inbox has been read. An inbox without a slot is removed.
	Slots []journal.Slot
	// Buckets are created, even if they stay empty.
	Buckets []boltfile.Bucket

	// OneCommit keeps the job from leaving a part of the segments in the file.
	OneCommit bool
	// Always makes a commit even if no data changes.
	Always bool
	// WantFree is how many free bytes to leave in the file, if there is garbage for that.
	WantFree int64
	// BeforeCommit is called with false before each commit. It is called again, with true, if that
	// commit will leave only a part of the segments in the file, which is safe only if they are on disk.
	BeforeCommit func(partial bool) error

	// MoreGarbage is set by Run if the file still has garbage.
	MoreGarbage bool
}

// The most that one commit writes, as the Job estimates it. That bounds its memory, and
// the room that it needs for bbolt's copies of changed pages.
const (
	stepBytes      = 32 << 20
	tightStepBytes = 256 << 10
)

// Run does the job. If the disk is full it tries again in small commits, each of which can
// use the space that the one before has freed.
func (j *Job) Run(ctx context.Context) error {
	err := j.run(ctx, stepBytes)
	if !dberr.IsDiskFull(err) || j.OneCommit {
		return err
	}
	// The commit that failed may be in the file all the same, and not yet on disk.
	if err = boltfile.SyncMetaPages(j.File.Path()); err == nil {
		j.Meta, err = j.File.ReadMeta()
	}
	if err != nil {
		return err
	}
	return j.run(ctx, tightStepBytes)
}

func (j *Job) run(ctx context.Context, limit int64) error {
	w := &writer{Job: j, limit: limit, tight: limit == tightStepBytes, legacy: j.Meta.Format == 1, needed: j.Index.Bodies(j.Slots)}
	if w.legacy || j.OneCommit { // format 1 cannot be left with a part of a journal
		w.limit = math.MaxInt64
	}
	// The changes are written by a coroutine, which pauses whenever a commit is due.
	resume, stop := iter.Pull(w.writeAll)
	defer stop()
	for more := true; more; {
		if err := w.commit(ctx, func() bool { _, more = resume(); return more }); err != nil {
			return err
		}
	}
	// Later commits are only for garbage, of which the first has deleted some already.
	for range 3 {
		if !w.MoreGarbage || w.WantFree == 0 {
			break
		}
		if _, usable, err := j.File.FreeBytes(); err != nil || usable >= w.WantFree {
			return err
		}
		if err := w.commit(ctx, func() bool { return false }); err != nil {
			return err
		}
	}
	return nil
}

// A writer is the state of one try at a [Job].
type writer struct {
	*Job
	limit  int64
	tight  bool // the disk is full
	legacy bool // the file has format 1
	// needed has the bodies that the segments refer to. They are kept even while the file
	// has no reference to them, because the next commit may add one.
	needed map[uint64]codec.Body

	yield func(struct{}) bool

	// These describe the commit in progress.
	written, touched int64            // bytes of new data, and of pages that may be copied
	refs             map[uint64]int64 // changes to the bodies' reference counts
	buckets          map[boltfile.Bucket]boltfile.Writer
	changed          bool
	partial          bool // another commit has to follow
}

// commit makes one commit of what write writes. write reports whether it has more.
func (w *writer) commit(ctx context.Context, write func() (more bool)) error {
	free, _, err := w.File.FreeBytes()
	if err == nil && w.BeforeCommit != nil {
		err = w.BeforeCommit(false)
	}
	if err != nil {
		return err
	}
	next := w.Meta
	err = w.File.Commit(ctx, func() (boltfile.Meta, bool) {
		w.written, w.touched, w.changed = 0, 0, false
		w.refs, w.buckets = map[uint64]int64{}, map[boltfile.Bucket]boltfile.Writer{}
		partial := write()
		w.partial = partial
		w.countRefs()
		w.reclaim(free)
		if !partial && w.Stamp.Serial > next.Stamp.Serial {
			next.Stamp, next.Journal = w.Stamp, w.Journal
		}
		if next.Partial = partial; !w.changed && !w.Always && next == w.Meta || partial && !w.changed {
			next = w.Meta
			return next, false
		}
		if partial && w.BeforeCommit != nil {
			dberr.Must(w.BeforeCommit(true))
		}
		next = next.Next()
		return next, true
	})
	if err != nil {
		return err
	}
	if w.Meta = next; next.Partial {
		failpoint.Hit("fold.partial")
	}
	return nil
}

// errStopped unwinds the coroutine after a commit has failed.
var errStopped = errors.New("the fold was stopped")

// writeAll writes every change, and yields between commits.
func (w *writer) writeAll(yield func(struct{}) bool) {
	defer func() {
		if p := recover(); p != nil && p != (dberr.Abort{Err: errStopped}) {
			panic(p)
		}
	}()
	debug.SetPanicOnFault(true) // the coroutine has a goroutine of its own
	w.yield = yield
	for _, name := range w.Buckets {
		w.bucket(name)
	}
	// Removals come first, so that on a full disk they can make room for the rest.
	discarded, lists := w.writeDiscards(), w.Index.ChangedLists()
	w.trimLists(lists)
	w.writeRows(discarded, true)
	if w.tight && !w.legacy {
		w.endCommit()
	}
	w.writeRows(discarded, false)
	for _, l := range lists {
		w.writeList(l)
	}
	w.writeBodies()
}

// pause ends the commit if it is large enough. The caller holds no Writer across it.
func (w *writer) pause() {
	if w.written+w.touched >= w.limit {
		w.endCommit()
	}
}

func (w *writer) endCommit() {
	if !w.yield(struct{}{}) {
		dberr.Must(errStopped)
	}
}

func (w *writer) bucket(name boltfile.Bucket) boltfile.Writer {
	b, ok := w.buckets[name]
	if !ok {
		b = w.File.Writer(name)
		w.buckets[name] = b
	}
	return b
}

// touch allows for the page that bbolt copies to change a row. Rows mostly share pages, so
// the worst is assumed only on a full disk.
func (w *writer) touch() {
	if w.changed = true; w.tight {
		w.touched += 4096
	} else {
		w.touched += 128
	}
}

// put sets a row whose old value, if there is one, has no body. It keeps the value.
func (w *writer) put(bucket boltfile.Bucket, r boltfile.Row) {
	w.bucket(bucket).PutOwned(r)
	w.written += int64(len(r.Key) + len(r.Value))
	w.touch()
	w.refer(r, 1)
}

// delete removes a row that exists.
func (w *writer) delete(bucket boltfile.Bucket, r boltfile.Row) {
	w.bucket(bucket).Delete(r.Key)
	w.touch()
	w.refer(r, -1)
}

// writeDiscards writes the segments' rows of garbage, and returns the prefixes that they
// discard in each bucket.
func (w *writer) writeDiscards() map[boltfile.Bucket]index.Prefixes {
	discarded := map[boltfile.Bucket]index.Prefixes{}
	for r := range w.Index.ChangedRows(boltfile.GarbageBucket) {
		bucket, prefix := parseDiscard(r.Key)
		discarded[bucket] = discarded[bucket].With(prefix)
		w.addGarbage(r.Key)
	}
	return discarded
}

// writeRows writes either the deletions or the other changes to the maps.
func (w *writer) writeRows(discarded map[boltfile.Bucket]index.Prefixes, deletions bool) {
	for _, bucket := range w.Index.ChangedBuckets() {
		if bucket == boltfile.GarbageBucket {
			continue
		}
		for r := range w.Index.ChangedRows(bucket) {
			if deletions != (r.Value == nil) || discarded[bucket].Cover(r.Key) {
				continue
			}
			switch old := w.bucket(bucket).Get(r.Key); {
			case !deletions:
				w.refer(old, -1)
				w.putRow(bucket, boltfile.Row{Key: r.Key, Value: r.Value, Body: r.Body})
			case old.Key != nil:
				w.delete(bucket, old)
			}
			w.pause()
		}
	}
}

// putRow writes a copy of a row. A value that is larger than a chunk becomes a body.
func (w *writer) putRow(bucket boltfile.Bucket, r boltfile.Row) {
	if len(r.Value) > boltfile.ChunkSize && !w.legacy {
		r.Overflow = codec.Body{ID: rand.Uint64() | 1, Size: uint32(len(r.Value))}
		w.putBodyChunks(index.BodyPiece{ID: r.Overflow.ID, Data: r.Value}, false)
		r.Value = nil
	}
	r.Value = withRoomToSeal(r.Value)
	w.put(bucket, r)
}

func withRoomToSeal(data []byte) []byte {
	return append(make([]byte, 0, len(data)+boltfile.ChecksumSize), data...)
}

// chunkSize is smaller on a full disk, where the free pages may lie far apart.
func (w *writer) chunkSize() int {
	if w.tight {
		return 8 << 10
	}
	return boltfile.ChunkSize
}
