package store

import (
	"iter"
	"sort"

	"github.com/rlitego/rlite-go/internal/store/codec"
)

// A span is a place in the log.
type span struct{ at, size uint32 }

// readSpan reads a field and returns where it is.
func readSpan(d *Decoder) span {
	n := len(d.Field())
	return span{at: uint32(d.Offset() - n), size: uint32(n)}
}

func (s span) of(log []byte) []byte { return log[s.at : s.at+s.size : s.at+s.size] }

// An entry of a list is a prefix of its own and a body that lists may share.
type entry struct{ prefix, body span }

func (e entry) size() int { return int(e.prefix.size + e.body.size) }

// A run is a range of a list's entries that share one prefix and whose bodies are
// consecutive in index.bodies. With runs, a stream of messages costs each process
// eight bytes a message, however many lists it goes to.
type run struct {
	prefix span
	first  uint32 // index into index.bodies
	count  uint32
	before uint32 // the list's entries in earlier runs
}

// A member is one list of a group, with the prefix that its entries get.
type member struct {
	list   *List
	prefix span
}

// A group is the lists that one opFanOut appends to.
type group struct {
	members []member
	repeats bool // a list is in it twice, so its entries form no runs
}

// A pendingFanOut counts the latest bodies, all for one group, that have not yet been
// added to that group's lists. Adding them in bulk spares a loop over the group at
// every message.
type pendingFanOut struct {
	group *group
	count uint32
	bytes uint64
}

// fanOut appends body to the lists of g. The lists show it after flushPending.
func (x *index) fanOut(g *group, body span) {
	if g != x.pendingFanOut.group || g.repeats {
		x.flushPending()
		x.pendingFanOut.group = g
	}
	x.bodies = append(x.bodies, body)
	x.pendingFanOut.count++
	x.pendingFanOut.bytes += uint64(body.size)
}

// flushPending adds the pending bodies to their lists. It must run before any list is
// used.
func (x *index) flushPending() {
	if s := &x.pendingFanOut; s.count > 0 {
		for i := range s.group.members {
			x.extend(&s.group.members[i], s.count, s.bytes)
		}
		s.count, s.bytes = 0, 0
	}
}

// extend appends the last count of index.bodies, which total bytes, to m's list.
func (x *index) extend(m *member, count uint32, bytes uint64) {
	l, first := m.list, uint32(len(x.bodies))-count
	if n := len(l.runs) - 1; n >= 0 && l.runs[n].first+l.runs[n].count == first && l.runs[n].prefix == m.prefix {
		l.runs[n].count += count
	} else {
		l.runs = append(l.runs, run{prefix: m.prefix, first: first, count: count, before: uint32(l.tail.Seq - l.base.Seq)})
		x.runs++
	}
	bytes += uint64(count) * uint64(codec.FrameSize+m.prefix.size)
	l.tail.Seq += uint64(count)
	l.tail.Off += bytes
	l.dropped = false
	x.volume += bytes
}

// entriesFrom yields the entries of l from seq on, which must be in the log.
func (x *index) entriesFrom(l *List, seq uint64) iter.Seq[entry] {
	return func(yield func(entry) bool) {
		skip := uint32(seq - l.base.Seq)
		for _, r := range l.runs[l.runAt(skip):] {
			for _, body := range x.bodies[r.first+max(skip, r.before)-r.before : r.first+r.count] {
				if !yield(entry{prefix: r.prefix, body: body}) {
					return
				}
			}
		}
	}
}

// entryAt returns an entry of l that is in the log.
func (x *index) entryAt(l *List, seq uint64) entry {
	skip := uint32(seq - l.base.Seq)
	r := l.runs[l.runAt(skip)]
	return entry{prefix: r.prefix, body: x.bodies[r.first+skip-r.before]}
}

// runAt returns the index of the run that has the entry after skip others.
func (l *List) runAt(skip uint32) int {
	return sort.Search(len(l.runs), func(i int) bool { return l.runs[i].before+l.runs[i].count > skip })
}
