package filepriority

import "github.com/rlitego/rlite-go/internal/store"

// A topTable is a handle's in-memory copy of the tops: the best item of each shard. Its log
// stays under 13 KiB, so it is read and rewritten in one step.
type topTable struct {
	name  store.ListName
	at    store.Position // how far the log has been read
	count int            // of the shards that have items
	tops  [shardCount]entry
	// winners is a tournament tree. Node 1 is the root, node n has the children 2n and 2n+1, and
	// the nodes from shardCount on are the shards. Each has 1 + the number of the best shard
	// beneath it, or 0 if those have no items.
	winners [2 * shardCount]uint16
}

// catchUp reads what has been added to the log, or all of it if it has been rewritten.
func (t *topTable) catchUp(tx *store.Tx) error {
	log := tx.List(t.name)
	if head := log.Head(); t.at.Seq <= head.Seq {
		if t.at = head; t.count > 0 {
			*t = topTable{name: t.name, at: head}
		}
	}
	for t.at != log.Tail() {
		data, next := log.At(t.at)
		switch {
		case isSet(data):
			for data = data[1:]; len(data) > 0; data = data[setSize:] {
				e := parseEntry(data)
				t.set(shardOf(e.id), e)
			}
		case isRemove(data):
			t.set(shardOf(be.Uint32(data[1:])), entry{})
		default:
			return malformedEntry(t.name, t.at)
		}
		t.at = next
	}
	return nil
}

// best returns the best item of all, or an entry whose rank is none.
func (t *topTable) best() entry {
	if t.count == 0 {
		return entry{}
	}
	return t.tops[t.winners[1]-1]
}

func (t *topTable) set(number uint8, top entry) {
	if !t.tops[number].none() {
		t.count--
	}
	var winner uint16
	if t.tops[number] = top; !top.none() {
		t.count, winner = t.count+1, uint16(number)+1
	}
	for node := shardCount + int(number); node > 1; node /= 2 {
		t.winners[node] = winner
		if other := t.winners[node^1]; other != 0 && (winner == 0 || t.tops[other-1].before(t.tops[winner-1].rank)) {
			winner = other
		}
	}
	t.winners[1] = winner
}

// replace gives a shard a new best item, whose rank is none if the shard has become empty. The
// table has caught up.
func (t *topTable) replace(tx *store.Tx, number uint8, top entry) {
	log, was := tx.List(t.name), t.tops[number]
	var buffer [1 + setSize]byte
	switch t.set(number, top); {
	case t.count == 0:
		log.Trim(t.at)
	case tooLong(log, t.count):
		t.rewrite(log)
	case top.none():
		log.Append(be.AppendUint32(append(buffer[:0], logRemove), was.id))
	default:
		log.Append(appendEntry(append(buffer[:0], logSet), top))
	}
	t.at = log.Tail()
}

func (t *topTable) rewrite(log *store.List) {
	data := append(make([]byte, 0, 1+setSize*t.count), logSet)
	for _, top := range t.tops[:] {
		if !top.none() {
			data = appendEntry(data, top)
		}
	}
	log.Trim(t.at)
	log.Append(data)
}
