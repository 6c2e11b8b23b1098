package command

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/wire/resp"
	"github.com/rlitego/rlite-go/pubsub"
)

// topics is what differs between subscribing to channels, to patterns and to shard channels.
type topics struct {
	joined, left string // the first element of each confirmation
	set          func(*session) *topicSet
	join, leave  func(*pubsub.Subscriber, context.Context, ...string) error
}

var (
	channelTopics = topics{
		"subscribe", "unsubscribe", func(s *session) *topicSet { return &s.channels },
		(*pubsub.Subscriber).Subscribe, (*pubsub.Subscriber).Unsubscribe,
	}
	patternTopics = topics{
		"psubscribe", "punsubscribe", func(s *session) *topicSet { return &s.patterns },
		(*pubsub.Subscriber).PSubscribe, (*pubsub.Subscriber).PUnsubscribe,
	}
	shardTopics = topics{
		"ssubscribe", "sunsubscribe", func(s *session) *topicSet { return &s.shardChannels },
		(*pubsub.Subscriber).SSubscribe, (*pubsub.Subscriber).SUnsubscribe,
	}
)

// subscribe runs SUBSCRIBE, PSUBSCRIBE or SSUBSCRIBE. The confirmations come before any message
// of the new subscriptions, because messages are not pushed while a command runs.
func (t topics) subscribe(s *session, args [][]byte) {
	if len(args)-1 > maxSubscribeNames {
		s.reply().Error(fmt.Sprintf("ERR one '%s' command may name at most %d channels or patterns", t.joined, maxSubscribeNames))
		return
	}
	names := toStrings(args[1:])
	err := s.ensureSubscriber()
	if err == nil {
		err = t.join(s.sub, s.ctx, names...)
	}
	if err != nil {
		s.fail(err)
		return
	}
	for _, name := range names {
		t.set(s).add(name)
		t.confirm(s, t.joined, &name)
	}
}

func (t topics) unsubscribe(s *session, args [][]byte) {
	names := toStrings(args[1:])
	if len(names) == 0 {
		names = t.set(s).names()
	}
	if len(names) == 0 {
		t.confirm(s, t.left, nil)
		return
	}
	if err := t.drop(s, names); err != nil {
		s.fail(err)
		return
	}
	for _, name := range names {
		t.set(s).remove(name)
		t.confirm(s, t.left, &name)
	}
}

// drop ends subscriptions in the database, and then delivers the messages already in
// the inbox. In that order no message follows the confirmation, and none that a
// publisher counted is lost.
func (t topics) drop(s *session, names []string) error {
	held := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !t.set(s).has(name) })
	if len(held) == 0 {
		return nil
	}
	if err := t.leave(s.sub, s.ctx, held...); err != nil {
		return err
	}
	s.transport.deliver()
	return nil
}

func (s *session) ensureSubscriber() error {
	if s.sub != nil {
		return nil
	}
	name := fmt.Sprintf("redis client %d", s.id)
	if s.name != "" {
		name += " " + s.name
	}
	sub, err := s.service.db.NewSubscriber(s.ctx, pubsub.WithSubscriberName(name), s.transport.subscriberOption())
	if errors.Is(err, store.ErrNameTooLong) { // the name only labels the subscriber in info and top
		sub, err = s.service.db.NewSubscriber(s.ctx, s.transport.subscriberOption())
	}
	if err != nil {
		return err
	}
	s.sub = sub
	s.transport.attach(sub)
	return nil
}

// confirm writes the confirmation of one subscribe or unsubscribe. name is nil for an
// unsubscribe when there were no subscriptions.
func (t topics) confirm(s *session, kind string, name *string) {
	s.out.Push(3)
	s.out.String(kind)
	if name == nil {
		s.out.Null()
	} else {
		s.out.String(*name)
	}
	count := s.shardChannels.len() // Redis counts these apart from the others
	if t.set(s) != &s.shardChannels {
		count = s.subscriptions() - count
	}
	s.out.Int(int64(count))
}

func writeMessage(w *resp.Writer, m pubsub.Message) {
	writeMessageHead(w, m.Kind, m.Pattern, m.Channel)
	w.Bulk(m.Payload)
}

// writeMessageHead writes all of a message but its payload.
func writeMessageHead(w *resp.Writer, kind pubsub.Kind, pattern, channel string) {
	if kind == pubsub.KindPMessage {
		w.Push(4)
		w.String(kind.String())
		w.String(pattern)
	} else {
		w.Push(3)
		w.String(kind.String())
	}
	w.String(channel)
}

// A topicSet holds names in the order in which they were added.
type topicSet struct {
	order map[string]uint64
	added uint64
	bytes int // about what the names take, here and in the subscriber
}

// nameOverhead is what a subscription costs beyond the bytes of its name.
const nameOverhead = 128

func (t *topicSet) len() int { return len(t.order) }

func (t *topicSet) has(name string) bool { return t.order[name] != 0 }

func (t *topicSet) remove(name string) {
	if t.has(name) {
		delete(t.order, name)
		t.bytes -= len(name) + nameOverhead
	}
}

func (t *topicSet) add(name string) {
	if t.order == nil {
		t.order = map[string]uint64{}
	}
	if !t.has(name) {
		t.added++
		t.bytes += len(name) + nameOverhead
		t.order[name] = t.added
	}
}

func (t *topicSet) names() []string {
	return slices.SortedFunc(maps.Keys(t.order), func(a, b string) int { return cmp.Compare(t.order[a], t.order[b]) })
}
