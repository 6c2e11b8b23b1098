package wake

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"

	"github.com/rlitego/rlite-go/internal/store/journal"
)

const idSize = 20

// An ID names an endpoint: its FIFO, its lock file and, if it has one, its inbox.
type ID [idSize]byte

// NewID returns a random ID.
func NewID() (id ID) {
	rand.Read(id[:])
	return id
}

// String returns the 40 hex digits that stand in file names and keys.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// ParseID is the inverse of [ID.String].
func ParseID(digits []byte) (id ID, ok bool) {
	if len(digits) != 2*idSize {
		return id, false
	}
	_, err := hex.Decode(id[:], digits)
	return id, err == nil
}

// An Address identifies an endpoint and its slot, in every process. It may be stored.
type Address struct {
	ID   ID
	Slot uint32
}

func newAddress(slot uint32) Address {
	addr := Address{Slot: slot}
	for addr.Tag() == 0 {
		addr.ID = NewID()
	}
	return addr
}

// Tag returns the first word of the ID, which a slot holds in ID[0] while it belongs
// to a. A slot may be freed at any moment, but is taken only under the write lock.
func (a Address) Tag() uint64 { return be.Uint64(a.ID[:]) }

// LiveSlot returns a's slot, or nil if the slot no longer belongs to a.
func (a Address) LiveSlot(slots []journal.Slot) *journal.Slot {
	if int(a.Slot) < len(slots) && a.Tag() != 0 && slots[a.Slot].ID[0].Load() == a.Tag() {
		return &slots[a.Slot]
	}
	return nil
}

// occupy resets a free slot and gives it to a. It stores the tag last, which marks the
// slot as used.
func (a Address) occupy(slot *journal.Slot, owner journal.Owner) {
	slot.BaseSeq.Store(0)
	slot.BaseOff.Store(0)
	slot.Cursor.Store(0)
	slot.Asleep.Store(0)
	slot.WantRoom.Store(0)
	slot.Stalled.Store(0)
	slot.Owner.Store(uint64(owner))
	slot.ID[2].Store(uint64(be.Uint32(a.ID[16:])))
	slot.ID[1].Store(be.Uint64(a.ID[8:]))
	slot.ID[0].Store(a.Tag())
}

// AddressAt returns the address in slot i, and whether that slot is in use.
func AddressAt(slots []journal.Slot, i uint32) (addr Address, used bool) {
	if int(i) >= len(slots) {
		return addr, false
	}
	addr.Slot = i
	be.PutUint64(addr.ID[:], slots[i].ID[0].Load())
	be.PutUint64(addr.ID[8:], slots[i].ID[1].Load())
	be.PutUint32(addr.ID[16:], uint32(slots[i].ID[2].Load()))
	return addr, addr.Tag() != 0
}

// Room returns the event that tells a writer that the inbox at a has been read or closed.
func (a Address) Room() Event { return Event(a.Tag()) }

var be = binary.BigEndian
