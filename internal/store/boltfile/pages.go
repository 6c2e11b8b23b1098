package boltfile

import (
	"context"
	"encoding/binary"
	"hash/fnv"
	"slices"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// bbolt's page layout. bbolt trusts these fields, so damage to them can make it recurse
// for ever or overwrite live pages. Recovering from a panic helps with neither.
const (
	pageSize    = 4096
	pageHeader  = 16 // id u64, kind u16, count u16, overflow u32
	elementSize = 16
	boltMagic   = 0xED0CDAED

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
	bucketRow    = 0x01
	noFreelist   = 1<<64 - 1
)

// Limits on the leaves that [File.CheckPages] reads: a sample when a database is
// opened, and all of them for a full check. It always reads every branch.
const (
	QuickLeaves = 512
	AllLeaves   = 1 << 62
)

// ErrTornMeta means that bbolt has chosen the other of its two meta pages, which
// may be a checkpoint behind.
var ErrTornMeta = dberr.Corrupt("one of bbolt's two meta pages fails its checksum")

var native = binary.NativeEndian

type pageChecker struct {
	ctx    context.Context
	f      *File
	size   uint64 // of a page
	used   []bool // by page id
	leaves int64  // how many more to read
	torn   bool
}

func newPageChecker(ctx context.Context, f *File, leaves int64) *pageChecker {
	size := uint64(f.db.Info().PageSize)
	return &pageChecker{ctx: ctx, f: f, size: size, used: make([]bool, uint64(f.tx.Size())/size), leaves: leaves}
}

// CheckPages verifies that the pages of f form a tree, lie inside the file and are not
// on the free list. It reads about leaves of the leaf pages.
func (f *File) CheckPages(ctx context.Context, leaves int64) error {
	return f.Guard(func() error {
		c := newPageChecker(ctx, f, leaves)
		root, freelist := c.meta()
		if freelist != noFreelist {
			c.freelist(freelist)
		}
		if c.tree(root, 0, true); c.torn {
			return ErrTornMeta
		}
		if id := slices.Index(c.used, false); id >= 0 && leaves == AllLeaves && freelist != noFreelist {
			return dberr.Corrupt("page %d is unreachable, and not free", id)
		}
		return nil
	})
}

// meta reads the meta page that bbolt has chosen.
func (c *pageChecker) meta() (root, freelist uint64) {
	c.use(0, 2)
	metas, err := c.f.readMetaPages()
	dberr.Must(err)
	for id := range uint64(2) {
		m := metas[id*c.size+pageHeader:]
		sum := fnv.New64a()
		sum.Write(m[:56])
		if sum.Sum64() != native.Uint64(m[56:]) {
			c.torn = true
		} else if native.Uint64(m[48:]) == uint64(c.f.tx.ID()) {
			root, freelist = native.Uint64(m[16:]), native.Uint64(m[32:])
		}
	}
	return root, freelist
}

func (c *pageChecker) read(off, size uint64) []byte {
	data := make([]byte, size)
	_, err := c.f.file.ReadAt(data, int64(off))
	dberr.Must(err)
	return data
}

// use marks n pages from id on as used, and aborts if one is outside the file or used
// already.
func (c *pageChecker) use(id, n uint64) {
	if id >= uint64(len(c.used)) || n > uint64(len(c.used))-id {
		dberr.Must(dberr.Corrupt("page %d is outside the file", id))
	}
	for i := id; i < id+n; i++ {
		if c.used[i] {
			dberr.Must(dberr.Corrupt("page %d is used twice", i))
		}
		c.used[i] = true
	}
}

// page reads a header, and returns how many bytes follow it.
func (c *pageChecker) page(id uint64) (kind uint16, count, room uint64) {
	dberr.Must(c.ctx.Err())
	c.use(id, 1)
	h := c.read(id*c.size, pageHeader)
	if native.Uint64(h) != id {
		dberr.Must(dberr.Corrupt("page %d has another's number", id))
	}
	overflow := uint64(native.Uint32(h[12:]))
	if overflow > 0 {
		c.use(id+1, overflow)
	}
	return native.Uint16(h[8:]), uint64(native.Uint16(h[10:])), (1+overflow)*c.size - pageHeader
}

// freelist checks the list of free pages, and returns it.
func (c *pageChecker) freelist(id uint64) (free []uint64) {
	kind, count, room := c.page(id)
	at := id*c.size + pageHeader
	if count == 0xFFFF {
		count, at, room = native.Uint64(c.read(at, 8)), at+8, room-8
	}
	if kind != freelistPage || count > room/8 {
		dberr.Must(dberr.Corrupt("page %d is not the list of free pages", id))
	}
	for ids := c.read(at, 8*count); len(ids) > 0; ids = ids[8:] {
		c.use(native.Uint64(ids), 1)
		free = append(free, native.Uint64(ids))
	}
	return free
}

// tree checks a page and all below it, and reports whether it is a leaf. The
// rows of the top tree are the buckets.
func (c *pageChecker) tree(id uint64, depth int, top bool) (leaf bool) {
	kind, count, room := c.page(id)
	if kind != leafPage && (kind != branchPage || count == 0) || count*elementSize > room || depth > 64 {
		dberr.Must(dberr.Corrupt("page %d is neither a branch nor a leaf", id))
	}
	start := id*c.size + pageHeader
	elements := c.read(start, count*elementSize)
	if count == 0 && native.Uint64(c.read(start, 8)) != 0 {
		dberr.Must(dberr.Corrupt("page %d has lost its rows", id))
	}
	// Keys and values follow the elements without a gap, which confirms the count.
	end := count * elementSize
	for i, leaves := uint64(0), false; i < count; i++ {
		e := elements[i*elementSize:]
		field := func(n int) uint64 { return uint64(native.Uint32(e[4*n:])) }
		if kind == branchPage {
			key := i*elementSize + field(0)
			if key != end || key+field(1) > room {
				dberr.Must(dberr.Corrupt("a key in page %d is out of place", id))
			}
			end += field(1)
			if child := native.Uint64(e[8:]); leaves && !top && c.leaves <= 0 {
				c.use(child, 1)
			} else {
				leaves = c.tree(child, depth+1, top)
			}
			continue
		}
		key, size := i*elementSize+field(1), field(2)+field(3)
		if key != end || key+size > room || field(2) == 0 {
			dberr.Must(dberr.Corrupt("a row in page %d is out of place", id))
		}
		if end += size; top {
			if field(0) != bucketRow || field(3) < 16 {
				dberr.Must(dberr.Corrupt("a row in page %d is not a bucket", id))
			}
			row := c.read(start+key, size)
			c.bucket(id, row[:field(2)], row[field(2):])
		}
	}
	if kind == leafPage {
		c.leaves--
	}
	return kind == leafPage
}

// bucket checks a bucket's name and its tree. A small bucket has its only page inline,
// in value.
func (c *pageChecker) bucket(id uint64, name, value []byte) {
	if mark := native.Uint64(value[8:]); isMark(mark) && mark&^markChunks != bucketMark(name) {
		dberr.Must(dberr.Corrupt("the name of the bucket %.60q fails its checksum", name))
	}
	if root := native.Uint64(value); root != 0 {
		c.tree(root, 0, false)
		return
	}
	page := value[16:]
	if len(page) < pageHeader || native.Uint16(page[8:]) != leafPage {
		dberr.Must(dberr.Corrupt("a bucket in page %d is malformed", id))
	}
	count, rows := uint64(native.Uint16(page[10:])), page[pageHeader:]
	end := count * elementSize
	for at := uint64(0); at < count*elementSize && end <= uint64(len(rows)); at += elementSize {
		if at+uint64(native.Uint32(rows[at+4:])) != end {
			dberr.Must(dberr.Corrupt("a row of a bucket in page %d is out of place", id))
		}
		end += uint64(native.Uint32(rows[at+8:])) + uint64(native.Uint32(rows[at+12:]))
	}
	if end != uint64(len(rows)) {
		dberr.Must(dberr.Corrupt("the rows of a bucket in page %d do not fill it", id))
	}
}
