package journal

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// pageSize is the unit in which segments are placed.
const pageSize = 4 << 10

func roundUp(n int64) int64 { return (n + pageSize - 1) / pageSize * pageSize }

// An extent is a range of pages in the file, packed so that it changes in one store.
type extent uint64

func newExtent(offset, size int64) extent { return extent(offset/pageSize<<32 | size/pageSize) }

func (e extent) offset() int64 { return int64(e>>32) * pageSize }
func (e extent) size() int64   { return int64(uint32(e)) * pageSize }
func (e extent) end() int64    { return e.offset() + e.size() }

// regions returns the two ranges that segments lie in. The first, in front of the slots,
// has room for two. So the file stays small unless checkpoints fall behind.
func regions(segmentSize int) [2]extent {
	size := int64(segmentSize)
	front := newExtent(HeaderSize, (max(2*size, 512<<10)+HeaderSize-1)/HeaderSize*HeaderSize)
	// The last 2 GiB are for a single transaction of the largest size.
	return [2]extent{front, newExtent(front.end()+MaxSlots*slotSize, MaxSegments/2*size+2<<30)}
}

// A gap is a range of a region that no segment of the chain uses.
type gap struct {
	region     int
	start, end int64
}

func (j *Journal) gaps(chain []Segment) (gaps []gap) {
	used := make([]extent, len(chain))
	for i, s := range chain {
		if used[i] = s.extent; s.Sealed {
			used[i] = newExtent(s.extent.offset(), roundUp(int64(s.End)))
		}
	}
	slices.Sort(used)
	for i, r := range j.regions {
		at := r.offset()
		for _, e := range used {
			if e.offset() >= r.offset() && e.offset() < r.end() {
				gaps, at = append(gaps, gap{i, at, e.offset()}), e.end()
			}
		}
		gaps = append(gaps, gap{i, at, r.end()})
	}
	return gaps
}

// place finds want bytes for a segment. If the disk is full, it makes do with the most
// that already has disk blocks, provided that is at least least.
func (j *Journal) place(chain []Segment, least, want int64) (extent, error) {
	err := fmt.Errorf("%w: the journal has no room until a checkpoint is done", dberr.ErrBusy)
	gaps := j.gaps(chain)
	if i := slices.IndexFunc(gaps, func(g gap) bool { return g.end-g.start >= want }); i >= 0 {
		if err = j.allocateUpTo(gaps[i].region, gaps[i].start+want); err == nil {
			return newExtent(gaps[i].start, want), nil
		}
	}
	var best extent
	for _, g := range gaps {
		if size := min(g.end, int64(j.header.allocated[g.region].Load())) - g.start; size > best.size() {
			best = newExtent(g.start, size)
		}
	}
	if best.size() < least {
		return 0, err
	}
	return newExtent(best.offset(), min(best.size(), want)), nil
}

// extendInPlace reports whether old can become the larger extent next, which starts
// where it does.
func (j *Journal) extendInPlace(chain []Segment, old, next extent) bool {
	return slices.ContainsFunc(j.gaps(chain), func(g gap) bool {
		return g.start == old.end() && g.end >= next.end() && j.allocateUpTo(g.region, next.end()) == nil
	})
}

// allocateUpTo gives a region disk blocks up to the offset end.
func (j *Journal) allocateUpTo(region int, end int64) error {
	word := &j.header.allocated[region]
	if have := int64(word.Load()); have < end {
		if err := j.allocate(have, end-have); err != nil {
			return err
		}
		word.Store(uint64(end))
	}
	return nil
}

// allocate reserves disk blocks, without which a write to the mapping on a full
// disk would be a SIGBUS.
func (j *Journal) allocate(off, size int64) error {
	if j.file == nil {
		return nil
	}
	err := failpoint.Err("journal.allocate")
	if err == nil {
		err = fallocate(j.file, off, size)
	}
	if errors.Is(err, errors.ErrUnsupported) {
		err = j.fill(off, size)
	}
	if err != nil {
		return fmt.Errorf("allocate %s: %w", j.path, err)
	}
	return nil
}

func (j *Journal) fill(off, size int64) error {
	// Page by page: a larger write makes larger units in the page cache, and
	// every later sync would then write a whole unit.
	zeros := make([]byte, 4096)
	for end := off + size; off < end; off += int64(len(zeros)) {
		if _, err := j.file.WriteAt(zeros, off); err != nil {
			return err
		}
	}
	return nil
}

// prepareUnit is the size of Prepare's writes.
const prepareUnit = 64 << 10

var zeroUnit [prepareUnit]byte

// Prepare readies a range past the tail of the newest segment for a fast stream of records. The caller
// holds the write lock.
//
// It writes zeros there, once for each place in the file. Where the file system allows it, that makes
// units in the page cache of which each costs a writer one page fault, in place of sixteen. A sync may then
// write a whole unit, so this is not worth while for a slow writer.
func (j *Journal) Prepare(seg *Segment, from, to uint32) {
	start, prepared := seg.extent.offset(), &j.header.prepared[0]
	if start >= j.regions[1].offset() {
		prepared = &j.header.prepared[1]
	}
	at := (max(start+int64(from), int64(prepared.Load())) + prepareUnit - 1) / prepareUnit * prepareUnit
	for ; j.file != nil && at < start+int64(to) && at+prepareUnit <= seg.extent.end(); at += prepareUnit {
		_, _ = j.file.WriteAt(zeroUnit[:], at) // on failure the pages fault one by one
		prepared.Store(uint64(at + prepareUnit))
	}
}
