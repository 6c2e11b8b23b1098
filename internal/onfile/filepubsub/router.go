package filepubsub

import (
	"math"
	"slices"
	"strings"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/pattern"
	"github.com/rlitego/rlite-go/internal/store"
)

// A route is where the messages of a channel go. Channels that have the same targets share
// one, so their messages need not say again in the journal whom they are for.
type route struct {
	targets []routeTarget // one for each of the fanout's targets
	durable bool          // at least one target is a durable subscription or a log
	stale   bool          // a recipient has changed or died

	prefixes  uint64 // the size of all targets' prefixes
	allowance store.Allowance
	fanout    store.Fanout

	// These say what the publish that is being planned sends this way.
	round           uint64
	messages, bytes uint64 // bytes has no prefixes
}

// A routeTarget is one copy of a message. A plain subscriber has one for each of its
// subscriptions that matches, and a durable subscription or a log has at most one.
type routeTarget struct {
	to     *recipient
	prefix []byte // of the reply
}

// A recipient is a subscriber that appears in cached routes, with the room that the
// current publish needs in its inbox.
type recipient struct {
	*schema.Record
	routes    []*route // that it is in
	solo      *route   // to it alone, by the name of a channel
	lastBuild uint64   // the last route it was added to, if durable; prevents a second copy

	round uint64 // the plan that need and full belong to
	need  uint64
	full  bool
}

// Bounds on the memory of a router's two caches, roughly.
const (
	maxChannelBytes = 8 << 20
	maxRouteBytes   = 16 << 20
)

// smallCache is how many channels fit in the processor's cache. With more, matching patterns again is
// usually quicker than looking the result up.
const smallCache = 4096

// A router caches the routes of channels, and forgets those that a change of subscriptions,
// in any process, affects.
type router struct {
	kind engine.Kind // KindSMessage routes shard channels, which no pattern matches
	// Every change touches the bucket subscriptions.
	watches struct{ subscriptions, channels, patterns *store.Watch }

	channels     map[string]*route // nil for a channel whose route has to be built
	channelBytes int
	directory    directory
	last         struct {
		channel string
		route   *route
	}

	routes     map[string]*route // by their targets
	recipients map[string]*recipient
	routeBytes int
	overfull   bool // the next publish starts afresh

	patterns patternCache

	// These are the working memory of build.
	builds  uint64
	match   pattern.Match
	targets []routeTarget
	key     []byte
}

// A lookup is what one call has found out outside the write lock, or has yet to.
type lookup struct {
	matches map[string]*pattern.Match // by channel
	pending *pattern.Match            // to be run before the next transaction
	slices  int                       // how often the router has asked for another transaction
}

// maxLookupSlices is how many transactions may go into loading the subscribers of one call's
// channels. Constant changes of subscriptions could otherwise keep it from ever finishing.
const maxLookupSlices = 1000

// overBudget reports whether the rest of a lookup should wait for the next transaction.
func (l *lookup) overBudget(tx *store.Tx) bool {
	if l.slices == maxLookupSlices || !tx.OverBudget() {
		return false
	}
	l.slices++
	return true
}

// retry returns what a transaction returns when the router has no route yet. If there is a
// match to run, the transaction ends, and its caller calls finishMatch.
func (l *lookup) retry(tx *store.Tx) error {
	if l.pending != nil {
		return nil
	}
	return tx.Continue()
}

// finishMatch runs the pending match, and reports whether there was one.
func (l *lookup) finishMatch() bool {
	m := l.pending
	if l.pending = nil; m != nil {
		m.Run()
	}
	return m != nil
}

// begin precedes the routes of one plan, which must all come from the same caches.
func (rt *router) begin() {
	if rt.overfull {
		rt.forgetAll()
	}
}

// route returns the route to the living subscribers of a channel, and removes the dead ones.
// If finding it would take too long it returns nil, and the caller returns l.retry(tx).
func (rt *router) route(tx *store.Tx, channel string, l *lookup) (*route, error) {
	if r := rt.cached(tx, channel); r != nil {
		return r, nil
	}
	r, err := rt.build(tx, channel, l)
	if r != nil {
		rt.remember(channel, r)
		rt.last.channel, rt.last.route = channel, r
		rt.loadDirectory(tx)
	}
	return r, err
}

// cached returns the route of a channel if that is known and all on it are alive, and otherwise nil.
func (rt *router) cached(tx *store.Tx, channel string) *route {
	if !rt.watches.subscriptions.Unchanged() {
		rt.forgetChanged(tx)
	}
	r := rt.last.route
	if r == nil || rt.last.channel != channel {
		var listed bool
		if r, listed = rt.channels[channel]; !listed && rt.directory.complete {
			if r = rt.byPatternAlone(channel); r != nil && len(rt.channels) < smallCache {
				rt.remember(channel, r)
			}
		}
		rt.last.channel, rt.last.route = channel, r
	}
	if r == nil || r.stale {
		return nil
	}
	if r.stale = !tx.AllAlive(&r.fanout); r.stale {
		return nil
	}
	return r
}

// hasRoom reports whether the route has only plain subscribers, each of which can take a message
// of size bytes now. It looks at their inboxes only when its allowance is used up.
func (r *route) hasRoom(tx *store.Tx, size uint64) bool {
	need := size*uint64(len(r.targets)) + r.prefixes // more than any one gets, even if it is all of the targets
	if tx.Covers(r.allowance, need) {
		return true
	}
	if r.durable {
		return false
	}
	least := uint64(math.MaxInt32)
	for i, list := range tx.Lists(&r.fanout) {
		to := r.targets[i].to
		if to.Batch != 0 && to.AwaitsBatch(tx) {
			return false
		}
		least = min(least, list.Room(need, to.Limit))
	}
	r.allowance = tx.Allow(least)
	return need <= least
}

// remember caches a route under a copy of its channel, since the caller's string may be part of a
// much larger one.
func (rt *router) remember(channel string, r *route) { rt.keep(strings.Clone(channel), r) }

func (rt *router) keep(channel string, r *route) {
	if rt.channelBytes += len(channel) + 48; rt.channelBytes > maxChannelBytes {
		overflowed := rt.directory.next != nil
		rt.forgetChannels()
		rt.directory.tooLarge = overflowed
	}
	rt.channels[channel] = r
}

func (rt *router) forgetChannels() {
	rt.channels, rt.channelBytes, rt.last.route = map[string]*route{}, 0, nil
	rt.directory = directory{}
}

func (rt *router) forgetAll() {
	rt.forgetChannels()
	rt.routes, rt.recipients, rt.routeBytes = map[string]*route{}, map[string]*recipient{}, 0
	rt.overfull = false
}

// forgetChanged drops from the caches what has changed since the last call.
func (rt *router) forgetChanged(tx *store.Tx) {
	w := &rt.watches
	if w.subscriptions == nil {
		w.subscriptions, w.channels, w.patterns = tx.Watch(schema.SubscriptionsBucket), tx.Watch(schema.TopicBucket(rt.kind)), tx.Watch(schema.PsubscribersBucket)
	}
	rt.last.route = nil
	records, recordsKnown := tx.Changed(w.subscriptions)
	channels, channelsKnown := tx.Changed(w.channels)
	if rt.kind == engine.KindMessage && rt.patterns.noteChanges(tx.Changed(w.patterns)) {
		rt.forgetChannels()
	}
	const most = 4096 // beyond which starting afresh is quicker
	if !recordsKnown || !channelsKnown || len(records) > most {
		rt.forgetAll()
		return
	}
	for _, key := range channels {
		channel, _ := schema.ParseTopicKey([]byte(key))
		if rt.directory.complete || rt.directory.next != nil {
			rt.remember(channel, nil)
		} else {
			delete(rt.channels, channel)
		}
	}
	for _, id := range records {
		if to := rt.recipients[id]; to != nil {
			for _, r := range to.routes {
				r.stale = true
			}
			delete(rt.recipients, id)
		}
	}
}

// build finds the route of a channel. It returns nil as route does.
func (rt *router) build(tx *store.Tx, channel string, l *lookup) (*route, error) {
	if l.overBudget(tx) || !rt.patterns.update(tx) {
		return nil, nil
	}
	patterns, ok := rt.matchPatterns(channel, l)
	if !ok {
		return nil, nil
	}
	rt.builds, rt.targets = rt.builds+1, rt.targets[:0]
	if ok, err := rt.addTargets(tx, rt.kind, channel, l); !ok {
		return nil, err
	}
	named := len(rt.targets)
	for _, name := range patterns {
		if ok, err := rt.addTargets(tx, engine.KindPMessage, name, l); !ok {
			return nil, err
		}
	}
	r := rt.routeTo(tx, rt.targets)
	if named == 1 && len(patterns) == 0 {
		r.targets[0].to.solo = r
	} else if named == 0 && len(patterns) <= 1 {
		rt.directory.noteUnnamed(patterns, r)
	}
	return r, nil
}

// matchPatterns returns the patterns that match a channel. If that could take long, it leaves
// the work to be done outside the write lock, and ok is false.
func (rt *router) matchPatterns(channel string, l *lookup) (patterns []string, ok bool) {
	if rt.kind == engine.KindSMessage || rt.patterns.set.Len() == 0 {
		return nil, true
	}
	m := l.matches[channel]
	if m == nil {
		m = &rt.match
		m.Reset(channel)
	}
	if m.Prepare(rt.patterns.set); m.Quick() {
		m.Run()
		return m.Patterns, true
	}
	if m == &rt.match {
		m, rt.match = new(rt.match), pattern.Match{}
	}
	if l.matches == nil {
		l.matches = map[string]*pattern.Match{}
	}
	l.matches[channel], l.pending = m, m
	return nil, false
}

// addTargets adds the subscribers of a channel or a pattern to rt.targets, and reports whether
// it got through them.
func (rt *router) addTargets(tx *store.Tx, kind engine.Kind, name string, l *lookup) (ok bool, err error) {
	var prefix []byte
	for key := range tx.Scan(schema.TopicBucket(kind), schema.TopicKey(name, "")) {
		id := key[max(0, len(key)-schema.IDDigits):]
		to := rt.recipients[string(id)]
		if to == nil {
			if to, err = rt.load(tx, string(id)); err != nil || l.overBudget(tx) {
				return false, err
			}
		}
		if to.CutOff || to.Durable && to.lastBuild == rt.builds || schema.RemoveIfGone(tx, to.Record) {
			continue
		}
		if to.lastBuild = rt.builds; prefix == nil {
			prefix = schema.ReplyPrefix(kind, name)
		}
		rt.targets = append(rt.targets, routeTarget{to, prefix})
	}
	return true, nil
}

func (rt *router) load(tx *store.Tx, id string) (*recipient, error) {
	r, err := schema.GetRecord(tx, id)
	if err != nil {
		return nil, err
	}
	to := &recipient{Record: r}
	rt.recipients[id], rt.routeBytes = to, rt.routeBytes+len(r.Name)+len(r.Process)+300
	return to, nil
}

// routeTo returns the route that has just these targets.
func (rt *router) routeTo(tx *store.Tx, targets []routeTarget) *route {
	rt.key = rt.key[:0]
	for _, t := range targets {
		rt.key = append(append(rt.key, t.to.ID...), t.prefix...)
	}
	if r := rt.routes[string(rt.key)]; r != nil && !r.stale {
		return r
	}
	r := newRoute(tx, slices.Clone(targets))
	for _, t := range targets {
		t.to.routes = append(t.to.routes, r)
	}
	rt.routes[string(rt.key)] = r
	if rt.routeBytes += len(rt.key) + 320 + 150*len(targets); rt.routeBytes > maxRouteBytes && len(rt.routes) > 1 {
		rt.overfull = true
	}
	return r
}

func newRoute(tx *store.Tx, targets []routeTarget) *route {
	r, lists := &route{targets: targets}, make([]store.Target, len(targets))
	for i, t := range targets {
		lists[i], r.durable = store.Target{List: t.to.Inbox(), Prefix: t.prefix}, r.durable || t.to.Durable
		r.prefixes += uint64(len(t.prefix))
	}
	tx.InitFanout(&r.fanout, lists)
	return r
}
