package store

import (
	"slices"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
)

// A Fanout appends the same data to many lists, journalling it once. It remembers
// what it has looked up, so keep it for as long as its targets stay the same. It
// belongs to one handle and is used only inside transactions.
type Fanout struct {
	inboxes []fanoutInbox
	owners  []Owner // of the inboxes, other than this handle
	window  uint64  // the liveness window in which the owners were last found alive

	// Most fanouts have one target. These hold it, which saves a publisher cache misses.
	firstOwner [1]Owner
	firstInbox [1]fanoutInbox

	group index.Group
}

type fanoutInbox struct {
	tag  uint64
	slot *journal.Slot
	addr wake.Address
}

// NewFanout returns a Fanout to targets, in which a list may occur repeatedly.
// The caller has checked with [Tx.RemoveIfDead] that each inbox's reader is alive.
func (tx *Tx) NewFanout(targets []Target) *Fanout {
	f := new(Fanout)
	tx.InitFanout(f, targets)
	return f
}

// InitFanout is NewFanout for a Fanout that is part of something else. It must not be copied afterwards.
func (tx *Tx) InitFanout(f *Fanout, targets []Target) {
	*f = Fanout{group: index.Group{Targets: targets}, inboxes: f.firstInbox[:0], owners: f.firstOwner[:0]}
	slots := tx.s.j.Slots()
	for _, t := range targets {
		if !t.List.IsInbox() {
			continue
		}
		addr := t.List.Address()
		slot := &slots[addr.Slot]
		f.inboxes = append(f.inboxes, fanoutInbox{addr: addr, tag: addr.Tag(), slot: slot})
		if owner := Owner(slot.Owner.Load()); owner != tx.Self() {
			f.owners = append(f.owners, owner)
		}
	}
	slices.Sort(f.owners)
	f.owners = slices.Compact(f.owners)
}

// Lists returns the list of each target.
func (tx *Tx) Lists(f *Fanout) []*List { return tx.Tx.Lists(&f.group) }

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
func (tx *Tx) FanOut(f *Fanout, parts ...[]byte) { tx.FanOutWith(f, Body{}, parts...) }

// FanOutWith is FanOut for entries that end in a body, unless that is none.
func (tx *Tx) FanOutWith(f *Fanout, body Body, parts ...[]byte) {
	if len(f.group.Targets) > 0 {
		tx.Tx.FanOut(&f.group, body, parts...)
		tx.fanouts = index.AppendOnce(tx.fanouts, f)
	}
}

// collectSleepers clears the flags of the readers that are asleep, and adds them to wakes. A
// sleeper sets its flag and then checks for work, so this must follow the commit.
func (f *Fanout) collectSleepers(wakes *wake.Batch) *wake.Batch {
	for i := range f.inboxes {
		if in := &f.inboxes[i]; in.slot.Asleep.Load() != 0 && in.slot.Asleep.Swap(0) != 0 {
			wakes = wakes.Add(in.addr.Slot)
		}
	}
	return wakes
}

// An inboxCap is a call of [Tx.KeepNewest] that waits for the commit.
type inboxCap struct {
	name  ListName
	limit uint64
}

// KeepNewest has the commit drop an inbox's oldest entries until it is within
// limit or has only one left. Its reader is told how many.
func (tx *Tx) KeepNewest(l *List, limit uint64) {
	tx.caps = index.AppendOnce(tx.caps, inboxCap{l.Name(), limit})
}

// applyCaps drops the entries that KeepNewest asked for. It runs after the commit, so
// it ignores a failure to read bbolt: an error would suggest that the commit failed.
// The inboxes then stay over their limits until a later commit.
func (tx *Tx) applyCaps() {
	defer dberr.Catch(new(error))
	for _, c := range tx.caps {
		tx.s.j.Statistics().Dropped.Add(tx.List(c.name).DropOldest(c.limit))
	}
}

// WaitForRoom is [Tx.Wait] until the reader of an inbox has read enough for size more bytes
// to be within limit, or is gone. The wait may also end earlier.
func (tx *Tx) WaitForRoom(l *List, size, limit uint64) error {
	w, slot := Wait{Event: l.Name().Address().Room()}, l.Slot()
	if slot != nil {
		w.Owners = []Owner{Owner(slot.Owner.Load())}
	}
	err := tx.Wait(w)
	if slot != nil {
		slot.WantRoom.Store(1)
	}
	if l.Fits(size, limit) || l.Len() == 0 { // the reader may have moved before WantRoom was set
		tx.outcome.wait.End()
	}
	return err
}
