package pattern

import (
	"slices"
	"sort"
)

// A Set matches one channel against many patterns. It indexes each pattern by its
// literal prefix or suffix, whichever is longer, and tries only those whose key starts
// or ends the channel. A Set is safe for concurrent use while it is not being changed.
type Set struct {
	members            map[string]member
	added              uint64 // how many patterns have ever been
	byPrefix, bySuffix index
}

// A member is a pattern, and how many had been added to its set when it was.
type member struct {
	*Pattern
	number uint64
}

// An index maps a literal prefix or suffix to the patterns that have it.
type index struct {
	lists   map[string]*list
	lengths []int // the lengths that keys have had, ascending
}

// A list is only ever appended to or replaced, so a [Match] can keep a part of it.
type list struct {
	members []member // in the order of their numbers
	removed int      // how many of them are no longer in the set
}

// maxKey bounds the number of lookups for one channel.
const maxKey = 64

// NewSet returns the set of the given patterns, ignoring repeats.
func NewSet(patterns []string) *Set {
	s := &Set{members: make(map[string]member, len(patterns))}
	for _, source := range patterns {
		s.Add(source)
	}
	return s
}

// Len returns the number of patterns.
func (s *Set) Len() int { return len(s.members) }

func (s *Set) indexOf(p *Pattern) (*index, string) {
	if len(p.suffix) > len(p.prefix) {
		return &s.bySuffix, p.suffix[max(0, len(p.suffix)-maxKey):]
	}
	return &s.byPrefix, p.prefix[:min(len(p.prefix), maxKey)]
}

// Add adds a pattern, unless the set has it.
func (s *Set) Add(source string) {
	if _, ok := s.members[source]; ok {
		return
	}
	s.added++
	m := member{Compile(source), s.added}
	s.members[source] = m
	x, key := s.indexOf(m.Pattern)
	if x.lists == nil {
		x.lists = map[string]*list{}
	}
	if x.lists[key] == nil {
		x.lists[key] = new(list)
	}
	x.lists[key].members = append(x.lists[key].members, m)
	if i, found := slices.BinarySearch(x.lengths, len(key)); !found {
		x.lengths = slices.Insert(x.lengths, i, len(key))
	}
}

// Remove removes a pattern, if the set has it.
func (s *Set) Remove(source string) {
	m, ok := s.members[source]
	if !ok {
		return
	}
	delete(s.members, source)
	m.removed.Store(true)
	x, key := s.indexOf(m.Pattern)
	l := x.lists[key]
	if l.removed++; l.removed == len(l.members) {
		delete(x.lists, key)
	} else if l.removed > len(l.members)/2 {
		l.members, l.removed = slices.DeleteFunc(slices.Clone(l.members), func(m member) bool { return m.removed.Load() }), 0
	}
}

// Match returns the patterns that match channel, sorted, in a slice that the
// caller owns.
func (s *Set) Match(channel string) []string {
	m := Match{Channel: channel}
	m.Prepare(s)
	m.Run()
	return m.Patterns
}

// A Match finds the patterns of a set that match a channel, in two steps. Prepare is quick
// and needs the set to stand still. Run may take long, and the set may change meanwhile.
// Another Prepare and Run then try only the patterns that have been added.
type Match struct {
	Channel string
	// Patterns are those found so far, sorted. Some may have left the set since.
	Patterns []string

	set     *Set
	tried   uint64 // the number of the last pattern that has been tried, or is in pending
	pending [][]member
}

// Reset makes m a new Match for a channel, and keeps its memory.
func (m *Match) Reset(channel string) {
	clear(m.pending)
	*m = Match{Channel: channel, Patterns: m.Patterns[:0], pending: m.pending[:0]}
}

// Prepare notes the patterns of s that Run has to try.
func (m *Match) Prepare(s *Set) {
	if m.set != s {
		m.Reset(m.Channel)
	}
	note := func(l *list) {
		if l != nil {
			i := sort.Search(len(l.members), func(i int) bool { return l.members[i].number > m.tried })
			m.pending = append(m.pending, l.members[i:])
		}
	}
	for _, n := range s.byPrefix.lengths {
		if n <= len(m.Channel) {
			note(s.byPrefix.lists[m.Channel[:n]])
		}
	}
	for _, n := range s.bySuffix.lengths {
		if n <= len(m.Channel) {
			note(s.bySuffix.lists[m.Channel[len(m.Channel)-n:]])
		}
	}
	m.set, m.tried = s, s.added
}

// quickSteps is about a millisecond of matching at its worst.
const quickSteps = 100_000

// Quick reports whether Run is sure to take no more than about a millisecond.
func (m *Match) Quick() bool {
	steps := 0
	for _, members := range m.pending {
		for _, p := range members {
			if steps += (len(p.source) + 8) * (len(m.Channel) + 32); steps > quickSteps {
				return false
			}
		}
	}
	return true
}

// Run tries the patterns that Prepare has noted.
func (m *Match) Run() {
	if len(m.pending) == 0 {
		return
	}
	runes := toRunes(m.Channel)
	for _, members := range m.pending {
		for _, p := range members {
			if !p.removed.Load() && p.mayMatch(m.Channel) && p.matchRunes(runes) {
				m.Patterns = append(m.Patterns, p.source)
			}
		}
	}
	clear(m.pending)
	m.pending = m.pending[:0]
	slices.Sort(m.Patterns)
	m.Patterns = slices.Compact(m.Patterns)
}
