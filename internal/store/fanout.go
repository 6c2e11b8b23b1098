package store

import (
	"encoding/binary"
	"slices"

	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
)

// A Target is a list, and the bytes that go in front of a shared body in it.
type Target struct {
	List   ListName
	Prefix []byte
}

// A Fanout appends one body to many lists, journalling it once. It remembers
// what it has looked up, so keep it for as long as its targets stay the same. It
// belongs to one handle and is used only inside transactions.
type Fanout struct {
	targets []Target
	durable bool // not all targets are inboxes
	inboxes []fanoutInbox
	owners  []Owner // of the inboxes, other than this handle
	window  uint64  // the liveness window in which the owners were last found alive

	resets  uint64 // the fields below are valid while index.resets equals this
	lists   []*List
	grouped bool
	group   uint64
}

type fanoutInbox struct {
	addr wake.Address
	tag  uint64
	slot *journal.Slot
}

// NewFanout returns a Fanout to targets, in which a list may occur repeatedly.
// The caller has checked with [Tx.RemoveIfDead] that each inbox's reader is alive.
func (tx *Tx) NewFanout(targets []Target) *Fanout {
	f := &Fanout{targets: targets}
	slots := tx.s.j.Slots()
	for _, t := range targets {
		if !t.List.isInbox() {
			f.durable = true
			continue
		}
		addr := t.List.address()
		slot := &slots[addr.Slot]
		f.inboxes = append(f.inboxes, fanoutInbox{addr: addr, tag: addr.Tag(), slot: slot})
		if owner := Owner(slot.Owner.Load()); owner != tx.Self() && !slices.Contains(f.owners, owner) {
			f.owners = append(f.owners, owner)
		}
	}
	return f
}

// Lists returns the list of each target.
func (tx *Tx) Lists(f *Fanout) []*List {
	if resets := tx.s.index.resets; f.resets != resets {
		f.lists = f.lists[:0]
		for _, t := range f.targets {
			f.lists = append(f.lists, tx.List(t.List))
		}
		f.resets, f.grouped = resets, false
	}
	return f.lists
}

// AllAlive reports whether the readers of all of f's inboxes are alive. It may remove
// the files of a dead one, as [Tx.RemoveIfDead] does.
func (tx *Tx) AllAlive(f *Fanout) bool {
	for i := range f.inboxes {
		if in := &f.inboxes[i]; in.slot.ID[0].Load() != in.tag {
			return false
		}
	}
	if len(f.owners) == 0 {
		return true
	}
	liveness := &tx.s.liveness
	opened := liveness.refresh()
	if f.window == liveness.window {
		return true
	}
	for _, owner := range f.owners {
		if !liveness.has(tx.s.j, owner) {
			return !slices.ContainsFunc(f.inboxes, func(in fanoutInbox) bool { return tx.RemoveIfDead(Address(in.addr)) })
		}
	}
	if f.window = liveness.window; opened {
		liveness.since = journal.Now() // restart the window, which probing many owners may have used up
	}
	return true
}

// FanOut appends to each target its prefix followed by the parts, and wakes the
// readers of inboxes once the transaction has committed.
func (tx *Tx) FanOut(f *Fanout, parts ...[]byte) {
	if len(f.targets) == 0 {
		return
	}
	if lists := tx.Lists(f); !f.grouped {
		size := 0
		for i, l := range lists {
			l.bind()
			size += 2*binary.MaxVarintLen32 + len(f.targets[i].Prefix)
		}
		op := binary.AppendUvarint(append(tx.reserve(size), opGroup), uint64(len(lists)))
		for i, l := range lists {
			op = AppendField(binary.AppendUvarint(op, l.number), f.targets[i].Prefix)
		}
		f.group, f.grouped = uint64(len(tx.s.index.groups)), true
		tx.emit(op)
	}
	size := totalSize(parts)
	tx.emit(appendParts(binary.AppendUvarint(append(tx.reserve(size), opFanOut), f.group), size, parts))
	tx.durable = tx.durable || f.durable
	tx.fanouts = appendOnce(tx.fanouts, f)
}
