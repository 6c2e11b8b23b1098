package filepubsub

import (
	"bytes"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// A publisher that uses very many channels would search the database once for each. Instead its
// router then reads all subscribed channels into its cache, in the order of their keys, which is far
// quicker. After that, a channel that the cache lacks has no subscribers but those of patterns.
//
// A directory is the state of that reading.
type directory struct {
	builds   int    // how many routes have been built for the cache
	next     []byte // the key of subscribers to go on at, while it is being read
	previous string // the channel of the row before
	complete bool
	tooLarge bool // for the cache

	// nobody and byPattern are the routes of channels that nobody subscribes to by name, and that
	// no pattern or only one matches.
	nobody    *route
	byPattern map[string]*route
}

const (
	// After directoryAfter routes have been built, each further one reads directoryStep rows.
	directoryAfter = 512
	directoryStep  = 64
	maxByPattern   = 4096
)

func (d *directory) noteUnnamed(patterns []string, r *route) {
	if len(patterns) == 0 {
		d.nobody = r
		return
	}
	if d.byPattern == nil || len(d.byPattern) >= maxByPattern {
		d.byPattern = map[string]*route{}
	}
	d.byPattern[patterns[0]] = r
}

// loadDirectory follows the building of a route, and reads some more channels if that is due.
func (rt *router) loadDirectory(tx *store.Tx) {
	d := &rt.directory
	if d.builds++; d.builds < directoryAfter || d.complete || d.tooLarge || !rt.watches.subscriptions.Unchanged() {
		return
	}
	if d.next == nil {
		d.next = []byte{0}
	}
	rows := 0
	for key := range tx.ScanFrom(schema.TopicBucket(rt.kind), nil, d.next) {
		fields := store.NewDecoder(key)
		channel := string(fields.Field())
		var r *route
		if to := rt.recipients[string(fields.Rest())]; to != nil && channel != d.previous {
			if patterns, ok := rt.matchQuickly(channel); ok && len(patterns) == 0 {
				r = to.solo
			}
		}
		if rt.keep(channel, r); d.tooLarge {
			return
		}
		if d.previous, rows = channel, rows+1; rows == directoryStep || rows%8 == 0 && tx.OverBudget() {
			rt.channels[channel] = nil // it may have more rows
			d.next = append(bytes.Clone(key), 0)
			return
		}
	}
	d.next, d.complete = nil, true
}

// byPatternAlone returns the route of a channel that nobody subscribes to by name, if it is at hand.
func (rt *router) byPatternAlone(channel string) *route {
	switch patterns, ok := rt.matchQuickly(channel); {
	case !ok || len(patterns) > 1:
		return nil
	case len(patterns) == 1:
		return rt.directory.byPattern[patterns[0]]
	}
	return rt.directory.nobody
}

// matchQuickly returns the patterns that match a channel, unless finding them could take long.
func (rt *router) matchQuickly(channel string) (patterns []string, ok bool) {
	if rt.kind == engine.KindSMessage {
		return nil, true
	}
	if !rt.patterns.upToDate() {
		return nil, false
	}
	if rt.patterns.set.Len() == 0 {
		return nil, true
	}
	m := &rt.match
	m.Reset(channel)
	if m.Prepare(rt.patterns.set); !m.Quick() {
		return nil, false
	}
	m.Run()
	return m.Patterns, true
}
