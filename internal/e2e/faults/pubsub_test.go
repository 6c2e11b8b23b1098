package faults

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"sort"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// In this workload each publisher numbers its messages from 0. The notes are
//
//	publishing FIRST COUNT    before a batch
//	published                 after it
//	subscribed
//	got LIFE NUMBER
//	draining, drained         around reading until the inbox is empty
var _ = register(workload{
	name:       "pubsub",
	roles:      []func(context.Context, *actor) error{publishes, publishes, receives, receives, receives},
	afterKills: func(_ context.Context, _ *rlite.DB, h history) error { return checkDeliveries(h) },
})

type messageID struct{ life, number int }

// filler returns bytes that depend only on a and b. Their length is mostly small,
// and now and then more than the journal holds.
func filler(a, b int) []byte {
	random := rand.New(rand.NewPCG(uint64(a), uint64(b)))
	size := random.IntN(600)
	if random.IntN(60) == 0 {
		size = random.IntN(2 * smallJournal)
	}
	data := make([]byte, 0, size+8)
	for len(data) < size {
		data = binary.BigEndian.AppendUint64(data, random.Uint64())
	}
	return data[:size]
}

func (m messageID) payload() []byte {
	return append(fmt.Appendf(nil, "%d %d ", m.life, m.number), filler(m.life, m.number)...)
}

// sized returns payloads of one length.
func sized(size int) func(messageID) []byte {
	return func(m messageID) []byte { return fmt.Appendf(nil, "%*s", size, fmt.Sprint(m.life, m.number)) }
}

func parsePayload(payload []byte) (m messageID, err error) {
	_, err = fmt.Fscan(bytes.NewReader(bytes.TrimLeft(payload, " ")), &m.life, &m.number)
	if err != nil || !bytes.Equal(payload, m.payload()) && !bytes.Equal(payload, sized(len(payload))(m)) {
		return m, fmt.Errorf("nobody published %.60q", payload)
	}
	return m, nil
}

// publishNews publishes the actor's next messages as one batch.
func (a *actor) publishNews(ctx context.Context, count int, payload func(messageID) []byte) error {
	batch := make([]pubsub.Publication, count)
	for i := range batch {
		batch[i] = pubsub.Publication{Channel: "news", Payload: payload(messageID{a.Life, a.published + i})}
	}
	a.note("publishing", a.published, count)
	a.published += count
	_, err := a.db.PublishBatch(ctx, batch)
	if err == nil {
		a.note("published")
	}
	return err
}

// takeNews notes the result of a read.
func (a *actor) takeNews(msg pubsub.Message, err error) error {
	if err != nil {
		return err
	}
	m, err := parsePayload(msg.Payload)
	a.note("got", m.life, m.number)
	return err
}

// drainNews unsubscribes, and reads what is left.
func (a *actor) drainNews(sub *pubsub.Subscriber) error {
	a.note("draining")
	err := errors.Join(sub.Unsubscribe(context.Background()), sub.PUnsubscribe(context.Background()))
	for err == nil {
		err = a.takeNews(sub.Poll())
	}
	if !errors.Is(err, pubsub.ErrNoMessage) {
		return err
	}
	a.note("drained")
	return nil
}

func publishes(ctx context.Context, a *actor) error {
	for a.more() && a.rand.IntN(500) > 0 {
		if err := a.publishNews(ctx, 1+a.rand.IntN(3), messageID.payload); err != nil {
			return err
		}
		if a.rand.IntN(10) == 0 {
			time.Sleep(time.Millisecond) // lets the subscribers fall asleep
		}
	}
	return nil
}

func receives(ctx context.Context, a *actor) error {
	subscribe := a.db.Subscribe
	if a.rand.IntN(2) == 0 {
		subscribe = a.db.PSubscribe
	}
	sub, err := subscribe(ctx, "news")
	if err != nil {
		return err
	}
	a.note("subscribed")
	for left := a.rand.IntN(1000); left > 0 && err == nil; left-- {
		if err = a.takeNews(sub.Receive(ctx)); a.rand.IntN(100) == 0 {
			time.Sleep(3 * time.Millisecond) // lets a checkpoint move the inbox to bbolt
		}
	}
	if err != nil && !errors.Is(err, context.Canceled) {
		return err
	}
	return a.drainNews(sub)
}

// A batch is one publish, with the places of its notes in the history.
type batch struct {
	first        messageID
	count        int
	begun, acked int
}

// A reader is one subscriber's part of the history.
type reader struct {
	subscribed, draining int
	drained              bool
	got                  []messageID
}

// checkDeliveries verifies that each subscriber got an unbroken stretch of one
// common order, with whole batches, and with all that was acknowledged in its time.
func checkDeliveries(h history) error {
	batches, latest, readers := map[messageID]*batch{}, map[int]*batch{}, map[int]*reader{}
	var acked []*batch
	for at, n := range h {
		switch n.what {
		case "publishing":
			b := &batch{first: messageID{n.life, n.n[0]}, count: n.n[1], begun: at}
			for i := range b.count {
				batches[messageID{n.life, n.n[0] + i}] = b
			}
			latest[n.life] = b
		case "published":
			latest[n.life].acked, acked = at, append(acked, latest[n.life])
		case "subscribed":
			readers[n.life] = &reader{subscribed: at}
		case "got":
			readers[n.life].got = append(readers[n.life].got, messageID{n.n[0], n.n[1]})
		case "draining":
			readers[n.life].draining = at
		case "drained":
			readers[n.life].drained = true
		}
	}
	follower := map[messageID]messageID{}
	for life, r := range readers {
		if err := r.check(batches, acked, follower); err != nil {
			return fmt.Errorf("the subscriber in process %d %w", life, err)
		}
	}
	if len(follower) == 0 {
		return errors.New("nothing was delivered")
	}
	return nil
}

func (r *reader) check(batches map[messageID]*batch, acked []*batch, follower map[messageID]messageID) error {
	seen := map[messageID]bool{}
	horizon := 0 // what was acknowledged before it cannot be still to come
	for i, m := range r.got {
		b := batches[m]
		switch {
		case b == nil || seen[m]:
			return fmt.Errorf("got %v, which is a repeat or was never published", m)
		case b.acked != 0 && b.acked < horizon:
			return fmt.Errorf("got %v after a message that was published later", m)
		case m != b.first && (i == 0 || r.got[i-1] != messageID{m.life, m.number - 1}):
			return fmt.Errorf("got %v without the start of its batch", m)
		case m.number+1 < b.first.number+b.count && (i+1 < len(r.got) && batches[r.got[i+1]] != b || i+1 == len(r.got) && r.drained):
			return fmt.Errorf("got %v without the end of its batch", m)
		}
		if i > 0 {
			if other, ok := follower[r.got[i-1]]; ok && other != m {
				return fmt.Errorf("got %v after %v, where another got %v", m, r.got[i-1], other)
			}
			follower[r.got[i-1]] = m
		}
		seen[m], horizon = true, max(horizon, b.begun)
	}
	if r.drained {
		horizon = max(horizon, r.draining)
	}
	for _, b := range acked[sort.Search(len(acked), func(i int) bool { return acked[i].acked > r.subscribed }):] {
		if b.acked > horizon {
			break
		}
		if b.begun > r.subscribed && !seen[b.first] {
			return fmt.Errorf("missed %v, which was acknowledged", b.first)
		}
	}
	return nil
}
