package pattern

import "slices"

// A Set matches one channel against many patterns. It indexes each pattern by its
// literal prefix or suffix, whichever is longer, and tries only those whose key starts
// or ends the channel. A Set never changes, so it is safe for concurrent use.
type Set struct {
	compiled           map[string]*Pattern
	byPrefix, bySuffix index
}

// An index maps a literal prefix or suffix to the patterns that have it.
type index struct {
	patterns map[string][]*Pattern
	lengths  []int // the distinct lengths of the keys, ascending
}

// NewSet returns the set of the given patterns, ignoring repeats. It shares the
// compiled patterns of old, which may be nil and stays usable.
func NewSet(patterns []string, old *Set) *Set {
	s := &Set{compiled: make(map[string]*Pattern, len(patterns))}
	for _, source := range patterns {
		if s.compiled[source] != nil {
			continue
		}
		var p *Pattern
		if old != nil {
			p = old.compiled[source]
		}
		if p == nil {
			p = Compile(source)
		}
		s.compiled[source] = p
		if len(p.suffix) > len(p.prefix) {
			s.bySuffix.add(p.suffix, p)
		} else {
			s.byPrefix.add(p.prefix, p)
		}
	}
	return s
}

func (x *index) add(key string, p *Pattern) {
	if x.patterns == nil {
		x.patterns = make(map[string][]*Pattern)
	}
	x.patterns[key] = append(x.patterns[key], p)
	if i, found := slices.BinarySearch(x.lengths, len(key)); !found {
		x.lengths = slices.Insert(x.lengths, i, len(key))
	}
}

// Match returns the patterns that match channel, sorted, in a slice that the
// caller owns.
func (s *Set) Match(channel string) []string {
	var matches []string
	runes := toRunes(channel)
	try := func(candidates []*Pattern) {
		for _, p := range candidates {
			if p.mayMatch(channel) && p.matchRunes(runes) {
				matches = append(matches, p.source)
			}
		}
	}
	for _, n := range s.byPrefix.lengths {
		if n > len(channel) {
			break
		}
		try(s.byPrefix.patterns[channel[:n]])
	}
	for _, n := range s.bySuffix.lengths {
		if n > len(channel) {
			break
		}
		try(s.bySuffix.patterns[channel[len(channel)-n:]])
	}
	slices.Sort(matches)
	return matches
}
