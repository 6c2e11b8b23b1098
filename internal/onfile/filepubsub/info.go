package filepubsub

import (
	"cmp"
	"context"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/pattern"
	"github.com/rlitego/rlite-go/internal/store"
)

// topics returns the channels or the patterns, sorted. The counts include dead subscribers
// that have not been swept.
func topics(tx *store.Tx, kind engine.Kind) []engine.Topic {
	all := []engine.Topic{}
	for key := range tx.Scan(topicBucket(kind), nil) {
		if name, _ := parseTopicKey(key); len(all) == 0 || all[len(all)-1].Name != name {
			all = append(all, engine.Topic{Name: name})
		}
		all[len(all)-1].Subscribers++
	}
	slices.SortFunc(all, func(a, b engine.Topic) int { return cmp.Compare(a.Name, b.Name) })
	return all
}

// viewAfterSweep removes dead subscribers and members, and then runs query.
func (e *Engine) viewAfterSweep(ctx context.Context, query func(*store.Tx) error) error {
	return e.store.View(ctx, func(tx *store.Tx) error {
		sweep(tx)
		return query(tx)
	})
}

// Channels implements [engine.PubSub].
func (e *Engine) Channels(ctx context.Context, patterns []string) ([]string, error) {
	if err := e.limits.CheckNames(patterns...); err != nil {
		return nil, err
	}
	var all []engine.Topic
	err := e.viewAfterSweep(ctx, func(tx *store.Tx) error {
		all = topics(tx, engine.KindMessage)
		return nil
	})
	if err != nil {
		return nil, err
	}
	names, set := []string{}, pattern.NewSet(patterns, nil)
	for _, topic := range all {
		if len(patterns) == 0 || len(set.Match(topic.Name)) > 0 {
			names = append(names, topic.Name)
		}
	}
	return names, nil
}

// NumSub implements [engine.PubSub].
func (e *Engine) NumSub(ctx context.Context, channels []string) ([]int, error) {
	counts := make([]int, len(channels))
	err := e.viewAfterSweep(ctx, func(tx *store.Tx) error {
		for i, channel := range channels {
			for range tx.Scan(subscribersBucket, topicKey(channel, "")) {
				counts[i]++
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return counts, nil
}

// NumPat implements [engine.PubSub].
func (e *Engine) NumPat(ctx context.Context) (n int, err error) {
	err = e.viewAfterSweep(ctx, func(tx *store.Tx) error {
		n = len(topics(tx, engine.KindPMessage))
		return nil
	})
	return n, err
}

// Info implements [engine.PubSub].
func (e *Engine) Info(ctx context.Context) (info engine.PubSubInfo, err error) {
	err = e.viewAfterSweep(ctx, func(tx *store.Tx) error {
		info = engine.PubSubInfo{Published: tx.Count(0), Channels: topics(tx, engine.KindMessage), Patterns: topics(tx, engine.KindPMessage), Subscribers: []engine.SubscriberInfo{}}
		for r, err := range records(tx) {
			if err != nil {
				return err
			}
			if r.durable {
				continue
			}
			list := tx.List(r.inbox())
			head, tail := list.Head(), list.Tail()
			info.Subscribers = append(info.Subscribers, engine.SubscriberInfo{
				ID: r.id, Name: r.name, PID: r.pid, Process: r.process, Since: r.since,
				Channels: subscriptions(tx, r.id, engine.KindMessage), Patterns: subscriptions(tx, r.id, engine.KindPMessage),
				Backlog: int64(r.backlog(tail.Seq - head.Seq)), BacklogBytes: int64(tail.Bytes() - head.Bytes()),
				Received: head.Seq, CutOff: r.cutOff,
			})
		}
		return nil
	})
	slices.SortStableFunc(info.Subscribers, func(a, b engine.SubscriberInfo) int { return a.Since.Compare(b.Since) })
	return info, err
}

// Durables implements [engine.PubSub].
func (e *Engine) Durables(ctx context.Context) (all []engine.NamedDurable, err error) {
	err = e.store.View(ctx, func(tx *store.Tx) error {
		for r := range durableRecords(tx) {
			all = append(all, engine.NamedDurable{Engine: e.Durable(r.name), Name: r.name})
		}
		return nil
	})
	slices.SortFunc(all, func(a, b engine.NamedDurable) int { return cmp.Compare(a.Name, b.Name) })
	return all, err
}
