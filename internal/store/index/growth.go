package index

// An Allowance is how much a group's inboxes were last found to have room for. Using it up
// costs one comparison, however many they are.
type Allowance struct {
	changes uint64 // of the index
	until   uint64 // a value of Index.appended
}

// Allow returns an allowance of so many bytes, which whatever any handle appends from now on uses
// up.
func (tx *Tx) Allow(bytes uint64) Allowance { return Allowance{tx.x.changes, tx.x.appended + bytes} }

// Covers reports whether a still has room for bytes.
func (tx *Tx) Covers(a Allowance, bytes uint64) bool {
	return a.changes == tx.x.changes && tx.x.appended+bytes <= a.until
}

// Room returns how many more bytes are sure to keep the list within limit, or 0 if it has no room
// for need bytes.
func (l *List) Room(need, limit uint64) uint64 {
	if !l.Fits(need, limit) {
		return 0
	}
	return limit - (l.tail.Bytes() - l.head.Bytes())
}

// grownInboxes collects the inboxes that get entries.
type grownInboxes struct {
	tracked bool
	changes uint64 // of the index, at the last GrownInboxes
	lists   []*List
}

func (g *grownInboxes) note(l *List) {
	if !l.grown && l.name.IsInbox() {
		l.grown, g.lists = true, append(g.lists, l)
	}
}

// TrackInboxes starts or stops collecting for [Index.GrownInboxes].
func (x *Index) TrackInboxes(on bool) {
	for _, l := range x.grown.lists {
		l.grown = false
	}
	x.grown = grownInboxes{tracked: on}
}

// GrownInboxes calls visit with the slot of each inbox that has got entries since the last call.
// It returns false if it may have missed some, because the chain has changed.
func (x *Index) GrownInboxes(visit func(slot uint32)) (all bool) {
	x.flush()
	g := &x.grown
	for _, l := range g.lists {
		l.grown = false
		visit(l.name.Slot - 1)
	}
	clear(g.lists)
	all, g.changes, g.lists = g.changes == x.changes, x.changes, g.lists[:0]
	return all
}
