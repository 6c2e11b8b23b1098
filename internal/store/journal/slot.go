package journal

import (
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// MaxSlots is how many slots a journal can hold.
const MaxSlots = 1 << 16

const (
	slotSize   = 128
	slotGrowth = 128 // slots allocated at a time
)

// ErrNoSlot means that all slots are taken.
var ErrNoSlot = errors.New("too many subscribers")

// A Slot is the shared state of something that sleeps on a FIFO. Writers read
// its first cache line at every delivery; its owner writes the second at every
// message.
type Slot struct {
	ID       [3]atomic.Uint64 // the first word is 0 while the slot is free
	Owner    atomic.Uint64
	BaseSeq  atomic.Uint64 // where its inbox ended when the log was last restarted
	BaseOff  atomic.Uint64
	Asleep   atomic.Uint32 // bits for what the sleeper waits for; whoever clears them must wake it
	WantRoom atomic.Uint32 // a writer waits for Cursor to move
	Stalled  atomic.Uint64 // the complement of Cursor when a writer last waited for it in vain, or 0

	Cursor atomic.Uint64 // how far its inbox has been read
	_      [56]byte
}

const _, _ = slotSize - unsafe.Sizeof(Slot{}), unsafe.Sizeof(Slot{}) - slotSize

// Slots returns every slot that has ever been used.
func (j *Journal) Slots() []Slot {
	return j.slots[:min(j.header.slots.Load(), MaxSlots)]
}

// FreeSlot returns the index of an unused slot. The caller holds the write lock,
// and takes the slot by setting its ID.
func (j *Journal) FreeSlot() (uint32, error) {
	slots := j.Slots()
	for i := range slots {
		if slots[i].ID[0].Load() == 0 {
			return uint32(i), nil
		}
	}
	n := len(slots)
	if n == MaxSlots {
		return 0, fmt.Errorf("%w: the limit is %d", ErrNoSlot, MaxSlots)
	}
	if n%slotGrowth == 0 {
		if err := j.allocate(int64(HeaderSize+len(j.log)+n*slotSize), slotGrowth*slotSize); err != nil {
			return 0, err
		}
	}
	j.header.slots.Store(uint32(n + 1))
	return uint32(n), nil
}

// allocate reserves disk blocks, without which a write to the mapping on a full
// disk would be a SIGBUS.
func (j *Journal) allocate(off, size int64) error {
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
