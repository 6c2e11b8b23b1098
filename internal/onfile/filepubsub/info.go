package filepubsub

import (
	"bytes"
	"context"
	"slices"
	"strings"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/pattern"
	"github.com/rlitego/rlite-go/internal/store"
)

// livingSubscribers remembers, for one query, which subscribers can get messages.
type livingSubscribers map[string]bool

func (l livingSubscribers) has(tx *store.Tx, id string) bool {
	living, known := l[id]
	if !known {
		living = schema.LivingRecord(tx, id) != nil
		l[id] = living
	}
	return living
}

// names returns the channels or the patterns that have a living subscriber, in no useful order.
func (e *Engine) names(ctx context.Context, kind engine.Kind) ([]string, error) {
	names, living := []string{}, livingSubscribers{}
	err := e.store.Walk(ctx, schema.TopicBucket(kind), nil, func(tx *store.Tx, key, _ []byte) error {
		if name, id := schema.ParseTopicKey(key); (len(names) == 0 || names[len(names)-1] != name) && living.has(tx, id) {
			names = append(names, name)
		}
		return nil
	})
	return names, err
}

// Channels implements [engine.PubSub].
func (e *Engine) Channels(ctx context.Context, patterns []string) ([]string, error) {
	return e.channels(ctx, engine.KindMessage, patterns)
}

func (e *Engine) channels(ctx context.Context, kind engine.Kind, patterns []string) ([]string, error) {
	if err := e.limits.CheckNames(patterns...); err != nil {
		return nil, err
	}
	names, err := e.names(ctx, kind)
	if err != nil {
		return nil, err
	}
	if set := pattern.NewSet(patterns); len(patterns) > 0 {
		names = slices.DeleteFunc(names, func(name string) bool { return len(set.Match(name)) == 0 })
	}
	slices.Sort(names)
	return names, nil
}

// NumSub implements [engine.PubSub].
func (e *Engine) NumSub(ctx context.Context, channels []string) ([]int, error) {
	return e.numSub(ctx, engine.KindMessage, channels)
}

func (e *Engine) numSub(ctx context.Context, kind engine.Kind, channels []string) ([]int, error) {
	counts, living := make([]int, len(channels)), livingSubscribers{}
	next, from := 0, []byte(nil) // the channel to count, and the row to go on at
	err := e.store.View(ctx, func(tx *store.Tx) error {
		for ; next < len(channels); next, from = next+1, nil {
			prefix := schema.TopicKey(channels[next], "")
			if from == nil {
				from = prefix
			}
			if tx.OverBudget() {
				return tx.Continue()
			}
			for key := range tx.ScanFrom(schema.TopicBucket(kind), prefix, from) {
				if living.has(tx, string(key[len(prefix):])) {
					counts[next]++
				}
				if tx.OverBudget() {
					from = append(bytes.Clone(key), 0)
					return tx.Continue()
				}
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
func (e *Engine) NumPat(ctx context.Context) (int, error) {
	names, err := e.names(ctx, engine.KindPMessage)
	return len(names), err
}

// Info implements [engine.PubSub].
func (e *Engine) Info(ctx context.Context) (engine.PubSubInfo, error) {
	if _, err := e.sweepSubscribers(ctx); err != nil && !store.IsDiskFull(err) {
		return engine.PubSubInfo{}, err
	}
	info := engine.PubSubInfo{Subscribers: []engine.SubscriberInfo{}}
	var names [len(schema.Kinds)][]string
	var current *schema.Record // whose names follow, unless they count for nothing
	err := e.store.Walk(ctx, schema.SubscriptionsBucket, nil, func(tx *store.Tx, key, value []byte) error {
		if len(key) <= schema.IDDigits {
			r, err := schema.ParseRecord(key, value)
			if current = nil; err != nil || schema.RemoveIfGone(tx, r) {
				return err
			}
			if !r.Durable {
				info.Subscribers = append(info.Subscribers, subscriberInfo(tx, r))
			}
			if !r.CutOff {
				current = r
			}
		} else if kind := strings.IndexByte("cp", key[schema.IDDigits]); kind >= 0 && current != nil && current.ID == string(key[:schema.IDDigits]) {
			name := string(key[schema.IDDigits+1:])
			if names[kind] = append(names[kind], name); !current.Durable {
				s := &info.Subscribers[len(info.Subscribers)-1]
				own := [...]*[]string{&s.Channels, &s.Patterns}[kind]
				*own = append(*own, name)
			}
		}
		return nil
	})
	if err == nil {
		err = e.store.View(ctx, func(tx *store.Tx) error {
			info.Published = tx.Count(0)
			return nil
		})
	}
	info.Channels, info.Patterns = countTopics(names[engine.KindMessage]), countTopics(names[engine.KindPMessage])
	slices.SortStableFunc(info.Subscribers, func(a, b engine.SubscriberInfo) int { return a.Since.Compare(b.Since) })
	return info, err
}

// subscriberInfo describes a plain subscriber, without its names.
func subscriberInfo(tx *store.Tx, r *schema.Record) engine.SubscriberInfo {
	list := tx.List(r.Inbox())
	head, tail := list.Head(), list.Tail()
	return engine.SubscriberInfo{
		ID: r.ID, Name: r.Name, PID: r.PID, Process: r.Process, Since: r.Since, Channels: []string{}, Patterns: []string{},
		Backlog: int64(backlogOf(r, tail.Seq-head.Seq)), BacklogBytes: int64(tail.Bytes() - head.Bytes()),
		Received: head.Seq, CutOff: r.CutOff,
	}
}

// countTopics returns each distinct name, sorted, with how often it occurs.
func countTopics(names []string) []engine.Topic {
	slices.Sort(names)
	topics := []engine.Topic{}
	for i, name := range names {
		if i == 0 || names[i-1] != name {
			topics = append(topics, engine.Topic{Name: name})
		}
		topics[len(topics)-1].Subscribers++
	}
	return topics
}
