package faults

import (
	"fmt"
	"iter"
	"strconv"
	"strings"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
)

// A history is the notes of all actors, in an order that agrees with real time:
// they are appended to one file.
type history []note

// A note is one call of [actor.note].
type note struct {
	life int
	what string // one word
	n    []int
}

// all yields the notes of one kind, each with its place in the history.
func (h history) all(what string) iter.Seq2[int, note] {
	return func(yield func(int, note) bool) {
		for at, n := range h {
			if n.what == what && !yield(at, n) {
				return
			}
		}
	}
}

// encode marks both ends of the note, since a kill can cut a write short.
func (n note) encode() []byte {
	line := fmt.Appendf(nil, "\n%d %s", n.life, n.what)
	for _, number := range n.n {
		line = fmt.Appendf(line, " %d", number)
	}
	return append(line, ';')
}

func decodeHistory(record []byte) (h history) {
	for line := range strings.SplitSeq(string(record), "\n") {
		line, whole := strings.CutSuffix(line, ";")
		if !whole {
			continue
		}
		words := strings.Fields(line)
		n := note{life: dbtest.Must(strconv.Atoi(words[0])), what: words[1]}
		for _, word := range words[2:] {
			n.n = append(n.n, dbtest.Must(strconv.Atoi(word)))
		}
		h = append(h, n)
	}
	return h
}
