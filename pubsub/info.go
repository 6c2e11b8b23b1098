package pubsub

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/pattern"
	"github.com/rlitego/rlite-go/internal/store"
)

// Info describes the living subscribers and the durable subscriptions of a database.
type Info struct {
	// Published counts messages since the database was last closed by everyone.
	Published   uint64           `json:"published"`
	Channels    []Topic          `json:"channels"`    // sorted by name
	Patterns    []Topic          `json:"patterns"`    // sorted by name
	Subscribers []SubscriberInfo `json:"subscribers"` // oldest first
	Durables    []DurableInfo    `json:"durables"`    // sorted by name
}

// A Topic is a channel or a pattern that has subscribers.
type Topic struct {
	Name        string `json:"name"`
	Subscribers int    `json:"subscribers"`
}

// SubscriberInfo describes one subscriber.
type SubscriberInfo struct {
	ID           string    `json:"id"`
	Name         string    `json:"name"`
	PID          int       `json:"pid"`     // in its own PID namespace
	Process      string    `json:"process"` // the name of its program
	Since        time.Time `json:"since"`
	Channels     []string  `json:"channels"`
	Patterns     []string  `json:"patterns"`
	Backlog      int64     `json:"backlog"` // unread messages
	BacklogBytes int64     `json:"backlog_bytes"`
	Received     uint64    `json:"received"` // messages read or dropped
	CutOff       bool      `json:"cut_off"`
}

// topics returns the channels or the patterns, sorted, with the dead counted.
func topics(tx *store.Tx, kind Kind) []Topic {
	all := []Topic{}
	for key := range tx.Scan(kind.bucket(), nil) {
		if name, _ := parseTopicKey(key); len(all) == 0 || all[len(all)-1].Name != name {
			all = append(all, Topic{Name: name})
		}
		all[len(all)-1].Subscribers++
	}
	slices.SortFunc(all, func(a, b Topic) int { return cmp.Compare(a.Name, b.Name) })
	return all
}

// amongLiving runs a query after removing the dead.
func (e *fileEngine) amongLiving(ctx context.Context, query func(*store.Tx) error) error {
	return e.store.View(ctx, func(tx *store.Tx) error {
		sweep(tx)
		return query(tx)
	})
}

func (e *fileEngine) Channels(ctx context.Context, patterns []string) ([]string, error) {
	if err := e.limits.CheckNames(patterns...); err != nil {
		return nil, err
	}
	var all []Topic
	err := e.amongLiving(ctx, func(tx *store.Tx) error {
		all = topics(tx, KindMessage)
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

func (e *fileEngine) NumSub(ctx context.Context, channels []string) ([]int, error) {
	counts := make([]int, len(channels))
	err := e.amongLiving(ctx, func(tx *store.Tx) error {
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

func (e *fileEngine) NumPat(ctx context.Context) (n int, err error) {
	err = e.amongLiving(ctx, func(tx *store.Tx) error {
		n = len(topics(tx, KindPMessage))
		return nil
	})
	return n, err
}

func (e *fileEngine) Info(ctx context.Context) (info Info, err error) {
	err = e.amongLiving(ctx, func(tx *store.Tx) error {
		info = Info{Published: tx.Count(0), Channels: topics(tx, KindMessage), Patterns: topics(tx, KindPMessage), Subscribers: []SubscriberInfo{}, Durables: []DurableInfo{}}
		for r, err := range records(tx) {
			if err != nil {
				return err
			}
			if r.durable {
				info.Durables = append(info.Durables, new(ledger).open(tx, r).info())
				continue
			}
			list := tx.List(r.inbox())
			head, tail := list.Head(), list.Tail()
			info.Subscribers = append(info.Subscribers, SubscriberInfo{
				ID: r.id, Name: r.name, PID: r.pid, Process: r.process, Since: r.since,
				Channels: subscriptions(tx, r.id, KindMessage), Patterns: subscriptions(tx, r.id, KindPMessage),
				Backlog: int64(r.backlog(tail.Seq - head.Seq)), BacklogBytes: int64(tail.Bytes() - head.Bytes()),
				Received: head.Seq, CutOff: r.cutOff,
			})
		}
		return nil
	})
	slices.SortStableFunc(info.Subscribers, func(a, b SubscriberInfo) int { return a.Since.Compare(b.Since) })
	slices.SortFunc(info.Durables, func(a, b DurableInfo) int { return cmp.Compare(a.Name, b.Name) })
	return info, err
}
