package journal

import (
	"sync/atomic"
	"unsafe"
)

// HeaderSize is the offset of the first segment: whole pages on every system.
const HeaderSize = 32 << 10

// layout identifies the header and the slots. Processes that disagree on it
// cannot use a database at the same time.
const (
	layout1 = 0x01_6d6873_746c72 // "rltshm", 1
	layout  = 0x02_6d6873_746c72
)

// Sizes of the header's tables, which are indexed by hash.
const (
	Versions = 256
	Events   = 2048
)

// A header1 is the start of format 1's header. It is filled in so that a release which
// knows only that format attaches, finds a checkpoint to finish, opens the database file
// to do so, and reports that the file's format is newer.
type header1 struct {
	layout        atomic.Uint64
	logSize       uint32
	_             [132]byte
	checkpointing uint32
	_             [876]byte
}

// header is grouped into cache lines by who writes them and how often.
type header struct {
	old header1

	layout      atomic.Uint64
	segmentSize atomic.Uint32
	slots       atomic.Uint32 // how many have ever been used
	onDisk      atomic.Uint32 // sizeOnDisk and nameOnDisk
	syncErrno   atomic.Uint32 // the error of the sync that failed
	syncFailed  atomic.Uint64 // the tail when a sync failed, or 0
	id          uint64        // random; in every label
	database    [16]byte
	next        Stamp            // what the next segment continues; valid while the tail is sealed
	allocated   [2]atomic.Uint64 // for each region, the offset up to which it has disk blocks
	prepared    [2]atomic.Uint64 // for each region, the offset up to which Prepare has written
	_           [16]byte

	shared Shared
	_      [256 - unsafe.Sizeof(Shared{})]byte

	write    mutex
	counters Counters
	stats    Statistics
	_        [80 - unsafe.Sizeof(Statistics{})]byte

	tail atomic.Uint64 // a Mark; storing it commits
	_    [120]byte

	sync   mutex
	synced atomic.Uint64 // a Mark
	wanted atomic.Uint64 // a Mark
	turns  atomic.Uint32 // how often a stream has taken the write lock after backing off
	_      [92]byte

	segments [MaxSegments]segmentEntry
	versions [Versions]atomic.Uint64
	events   [Events]atomic.Uint32
	handles  handleTable
	bursts   burstTable
}

const _ = HeaderSize - unsafe.Sizeof(header{}) // does not compile unless it fits

// Shared is what the store tells all processes about the database file. It changes
// seldom.
type Shared struct {
	Lost atomic.Uint32 // why the database cannot be used any more, or 0
	// DiskFull is the errno with which the file last failed to grow, or 0 if it then grew.
	DiskFull atomic.Uint32
	// Rewrites is incremented under the write lock before each commit to the file, and when a
	// checkpoint is announced. A handle that sees a new value moves its view to the file's latest state.
	Rewrites atomic.Uint64

	// Used is the bytes that bbolt spans, Free those of them that it can use again, and
	// Allocated the offset up to which the file has disk blocks.
	Used, Free, Allocated atomic.Int64

	// Inode identifies the file. During a compaction, NextInode identifies its successor.
	Inode, NextInode atomic.Uint64
	// Generation and Salt identify the file's state after the last complete checkpoint.
	Generation, Salt atomic.Uint64
	// Unfinished is 1 from just before a checkpoint's first commit until its end.
	Unfinished atomic.Uint32
	// Pinned is a Mark, or 0. Segments up to its own leave the chain only by a checkpoint.
	Pinned atomic.Uint64

	// Requested counts requests for a full checkpoint, and Completed those fulfilled.
	Requested, Completed atomic.Uint64
	// WantFree is how many free bytes the next full checkpoint should leave in the file.
	WantFree atomic.Int64
	// Progress is incremented as the holder of the checkpoint lock works.
	Progress atomic.Uint64

	checkpointer atomic.Uint64 // the Owner that holds the checkpoint lock, or 0

	// Failures counts the checkpoints that failed while their handle kept the lock, and
	// FailureErrno is the cause of the latest, or 0 if that was no errno.
	Failures, FailureErrno atomic.Uint32

	alarm alarm
}

// Counters holds counters that last as long as the file is open in some process.
type Counters struct {
	Count, NextID, IDLimit uint64        // used only under the write lock
	Ticks                  atomic.Uint64 // maintenance ticks, by all handles
}

// Shared returns the state of the database file.
func (j *Journal) Shared() *Shared { return &j.header.shared }

// Counters returns the counters.
func (j *Journal) Counters() *Counters { return &j.header.counters }

// Version returns the change counter for a hash.
func (j *Journal) Version(hash uint32) *atomic.Uint64 { return &j.header.versions[hash%Versions] }

// Event returns the event word for a hash.
func (j *Journal) Event(hash uint32) *atomic.Uint32 { return &j.header.events[hash%Events] }

// Hash returns the FNV-1a hash of the joined parts, which is the same in every
// process. It selects a word for [Journal.Version] or [Journal.Event].
func Hash(parts ...string) uint32 {
	const basis, prime = 2166136261, 16777619
	h := uint32(basis)
	for _, s := range parts {
		for i := range len(s) {
			h = (h ^ uint32(s[i])) * prime
		}
	}
	return h
}
