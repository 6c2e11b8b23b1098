package journal

import (
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"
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
	BaseSeq  atomic.Uint64 // where its inbox ends in the segments that have left the chain
	BaseOff  atomic.Uint64
	Asleep   atomic.Uint32 // bits for what the sleeper waits for; whoever clears them must wake it
	WantRoom atomic.Uint32 // a writer waits for Cursor to move
	Stalled  atomic.Uint64 // the complement of Cursor when a writer last waited for it in vain, or 0

	Cursor atomic.Uint64 // how far its inbox has been read
	// Wanted has the events of which the sleeper takes turns with others to be woken.
	Wanted [14]atomic.Uint32
}

const _, _ = slotSize - unsafe.Sizeof(Slot{}), unsafe.Sizeof(Slot{}) - slotSize

// Repairs returns how often the slot's FIFO has been replaced. The count is in the upper half
// of the ID's last word, which the ID does not need.
func (s *Slot) Repairs() uint32 { return uint32(s.ID[2].Load() >> 32) }

// CountRepair tells wakers that the FIFO which they keep open has been replaced.
func (s *Slot) CountRepair() { s.ID[2].Add(1 << 32) }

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
	if n%slotGrowth == 0 && n > 0 { // Format has allocated the first ones
		if err := j.allocate(j.slotOffset(n), slotGrowth*slotSize); err != nil {
			return 0, err
		}
	}
	j.slots[n].ID[0].Store(0) // the file may have been used before
	j.header.slots.Store(uint32(n + 1))
	return uint32(n), nil
}

func (j *Journal) slotOffset(i int) int64 { return j.regions[0].end() + int64(i)*slotSize }
