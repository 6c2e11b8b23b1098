package journal

import (
	"sync/atomic"
	"unsafe"
)

// HeaderSize is the offset of the log in the file: whole pages on every system.
const HeaderSize = 16 << 10

// layout identifies the header and the slots. Processes that disagree on it
// cannot use a database at the same time.
const layout = 0x01_6d6873_746c72 // "rltshm", 1

// Sizes of the header's tables, which are indexed by hash.
const (
	Versions = 256
	Events   = 2048
)

// header is grouped into cache lines by who writes them and how often.
type header struct {
	layout     atomic.Uint64
	logSize    atomic.Uint32
	epoch      atomic.Uint32 // incremented before the log is overwritten
	slots      atomic.Uint32 // how many have ever been used
	onDisk     atomic.Uint32 // sizeOnDisk and nameOnDisk
	syncFailed atomic.Uint32 // the epoch in which a sync failed
	syncErrno  atomic.Uint32 // the error of that sync
	_          [96]byte

	shared Shared
	_      [96]byte

	write    mutex
	counters Counters
	_        [80]byte

	tail atomic.Uint64 // a Mark; storing it commits
	_    [120]byte

	sync   mutex
	synced atomic.Uint64 // a Mark
	wanted atomic.Uint64 // a Mark
	_      [96]byte

	versions [Versions]atomic.Uint64
	events   [Events]atomic.Uint32
}

const _ = HeaderSize - unsafe.Sizeof(header{}) // does not compile unless it fits

// Shared is what the store tells all processes about the database file. It
// changes under the write lock, and seldom.
type Shared struct {
	Inode         atomic.Uint64 // of the file that the log continues
	Rewrites      atomic.Uint64 // incremented before each write to that file
	Checkpointing atomic.Uint32 // a checkpoint has begun and not ended
	Lost          atomic.Uint32 // why the database cannot be used any more, or 0
	Reader        atomic.Uint64 // the Owner that is checking or copying that file; for error messages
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
