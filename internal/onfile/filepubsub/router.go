package filepubsub

import (
	"strings"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/pattern"
	"github.com/rlitego/rlite-go/internal/store"
)

// A route is everything that a publish needs to know about one channel.
type route struct {
	channel string
	header  []byte // the channel as a bulk string
	fanout  *store.Fanout
	targets []routeTarget // one for each of the fanout's targets
	durable bool          // at least one target is a durable subscription
}

// A routeTarget is one copy of a message. A plain subscriber has one for each of its
// subscriptions that matches, and a durable subscription has at most one.
type routeTarget struct {
	to     *recipient
	prefix uint64 // size of the reply's prefix
}

// A recipient is a subscriber that appears in cached routes, with the room that the
// current publish needs in its inbox.
type recipient struct {
	*record
	lastRoute *route // the last route it was added to, if durable; prevents a second copy
	round     uint64 // the plan that need and full belong to
	need      uint64
	full      bool
}

// maxRouteBytes bounds the memory of the cached routes, roughly.
const maxRouteBytes = 8 << 20

// A router caches routes until a subscription changes, in any process.
type router struct {
	version    uint64 // of the bucket subscriptions, which every change touches
	routes     map[string]*route
	recipients map[string]*recipient
	last       *route
	bytes      int

	patterns        *pattern.Set
	patternsVersion uint64
}

// route returns the route to the living subscribers of a channel, and removes the
// dead ones.
func (rt *router) route(tx *store.Tx, channel string) (r *route, err error) {
	if rt.routes != nil && rt.version == tx.Version(subscriptionsBucket) {
		if r = rt.last; r == nil || r.channel != channel {
			r = rt.routes[channel]
		}
		if r != nil && tx.AllAlive(r.fanout) {
			rt.last = r
			return r, nil
		}
	}
	// A change of subscriptions, or a dead subscriber on the route, empties the cache.
	if rt.routes == nil || r != nil || rt.version != tx.Version(subscriptionsBucket) {
		rt.version, rt.recipients = tx.Version(subscriptionsBucket), map[string]*recipient{}
		rt.clear()
	} else if rt.bytes > maxRouteBytes {
		rt.clear()
	}
	if r, err = rt.build(tx, channel); err != nil {
		return nil, err
	}
	rt.routes[r.channel], rt.last = r, r
	return r, nil
}

func (rt *router) clear() { rt.routes, rt.last, rt.bytes = map[string]*route{}, nil, 0 }

func (rt *router) build(tx *store.Tx, channel string) (*route, error) {
	// A copy, since the caller's string may be part of a much larger one.
	r := &route{channel: strings.Clone(channel), header: appendBulk(nil, channel)}
	var targets []store.Target
	add := func(kind engine.Kind, name string) error {
		var prefix []byte
		for key := range tx.Scan(topicBucket(kind), topicKey(name, "")) {
			to, err := rt.recipient(tx, key[max(0, len(key)-idDigits):])
			if err != nil {
				return err
			}
			if removeIfGone(tx, to.record) || to.durable && to.lastRoute == r {
				continue
			}
			if to.durable {
				to.lastRoute, r.durable = r, true
			}
			if prefix == nil {
				prefix = replyPrefix(kind, name)
				rt.bytes += len(prefix)
			}
			targets = append(targets, store.Target{List: to.inbox(), Prefix: prefix})
			r.targets = append(r.targets, routeTarget{to: to, prefix: uint64(len(prefix))})
		}
		return nil
	}
	if err := add(engine.KindMessage, channel); err != nil {
		return nil, err
	}
	for _, name := range rt.patternSet(tx).Match(channel) {
		if err := add(engine.KindPMessage, name); err != nil {
			return nil, err
		}
	}
	r.fanout = tx.NewFanout(targets)
	rt.bytes += 2*len(channel) + 320 + 200*len(targets)
	return r, nil
}

func (rt *router) recipient(tx *store.Tx, id []byte) (*recipient, error) {
	if to := rt.recipients[string(id)]; to != nil {
		return to, nil
	}
	r, err := getRecord(tx, string(id))
	if err != nil {
		return nil, err
	}
	to := &recipient{record: r}
	rt.recipients[r.id] = to
	return to, nil
}

func (rt *router) patternSet(tx *store.Tx) *pattern.Set {
	if version := tx.Version(psubscribersBucket); rt.patterns == nil || rt.patternsVersion != version {
		var names []string
		for _, topic := range topics(tx, engine.KindPMessage) {
			names = append(names, topic.Name)
		}
		rt.patterns, rt.patternsVersion = pattern.NewSet(names, rt.patterns), version
	}
	return rt.patterns
}
