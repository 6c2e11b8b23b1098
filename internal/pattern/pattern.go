// Package pattern matches channel names against the glob patterns of Redis 7.
//
// The matching is done by gobwas/glob, whose syntax differs from Redis's and
// which reads runes where Redis reads bytes. So both sides are translated
// first: byte b becomes rune b, every literal is escaped and every class is
// written out as a list.
//
// Redis's edge cases are kept. The empty channel matches the empty pattern and no
// other, not even "*". An unclosed class runs to the end of the pattern. A
// trailing backslash is a literal. The ends of a range may come in either
// order and compare as signed bytes, as they do on x86-64. A pattern with more
// than 1,000 runs of stars before its last element matches nothing.
//
// A match takes at worst time proportional to the length of the channel times
// the longest stretch between two stars, and memory linear in its inputs.
package pattern

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"unicode/utf8"

	"github.com/gobwas/glob"
)

const (
	// maxStars is the depth at which Redis abandons a match.
	maxStars = 1000

	// maxWholeWidth is the widest piece that glob may backtrack over. It keeps
	// a record of each step until the match ends, which for a piece and a
	// channel of several KiB each comes to hundreds of MiB.
	maxWholeWidth = 32
)

// A Pattern is a compiled Redis pattern. It is safe for concurrent use.
type Pattern struct {
	source         string
	prefix, suffix string      // the literal bytes that every match starts and ends with
	never          bool        // no channel matches
	removed        atomic.Bool // from the Set that compiled it

	// Most patterns in a large Set are never tried, so the globs are built on
	// first use. Afterwards exactly one of whole and pieces is set.
	once   sync.Once
	whole  *glob.Pattern
	pieces []compiledPiece
}

// A compiledPiece matches the texts that start with a piece.
type compiledPiece struct {
	starts *glob.Pattern
	width  int
}

// Compile compiles p. Every byte string is a valid pattern.
func Compile(p string) *Pattern {
	pieces, satisfiable := parse(p)
	first, last := pieces[0], pieces[len(pieces)-1]
	stars := len(pieces) - 1
	if last.width == 0 {
		stars--
	}
	return &Pattern{
		source: p,
		prefix: string(first.head),
		suffix: string(last.tail),
		never:  !satisfiable || stars > maxStars,
	}
}

// Match reports whether Redis would deliver a message on channel s to a
// subscriber of p.
func (p *Pattern) Match(s string) bool {
	return p.mayMatch(s) && p.matchRunes(toRunes(s))
}

// mayMatch makes the cheap checks of a match, on the literal prefix and suffix. If it
// returns false, s does not match.
func (p *Pattern) mayMatch(s string) bool {
	if s == "" {
		return p.source == ""
	}
	return !p.never && strings.HasPrefix(s, p.prefix) && strings.HasSuffix(s, p.suffix)
}

// matchRunes matches a channel that mayMatch has passed and toRunes translated.
func (p *Pattern) matchRunes(s string) bool {
	p.once.Do(p.build)
	if p.whole != nil {
		return p.whole.Match(s)
	}
	return matchPieces(p.pieces, s)
}

func (p *Pattern) build() {
	pieces, _ := parse(p.source)
	if len(pieces) > 1 && slices.ContainsFunc(pieces[1:], func(c piece) bool { return c.width > maxWholeWidth }) {
		for _, c := range pieces {
			p.pieces = append(p.pieces, compiledPiece{glob.MustCompile(string(c.glob) + "*"), c.width})
		}
		return
	}
	texts := make([]string, len(pieces))
	for i, c := range pieces {
		texts[i] = string(c.glob)
	}
	p.whole = glob.MustCompile(strings.Join(texts, "*"))
}

// matchPieces matches two or more pieces without backtracking. The first and
// the last have fixed places. For each of the others the leftmost place is
// best, since it leaves the most for those that follow.
func matchPieces(pieces []compiledPiece, s string) bool {
	slack := utf8.RuneCountInString(s) // what the stars have yet to take
	for _, c := range pieces {
		slack -= c.width
	}
	if slack < 0 || !pieces[0].starts.Match(s) {
		return false
	}
	s = skip(s, pieces[0].width)
	for _, c := range pieces[1 : len(pieces)-1] {
		for !c.starts.Match(s) {
			if slack == 0 {
				return false
			}
			s, slack = skip(s, 1), slack-1
		}
		s = skip(s, c.width)
	}
	return pieces[len(pieces)-1].starts.Match(skip(s, slack))
}

// skip drops the first n runes of s.
func skip(s string, n int) string {
	for range n {
		_, size := utf8.DecodeRuneInString(s)
		s = s[size:]
	}
	return s
}
