package faults

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// auditEntries is the log's limit. It is small, so that readers and replays are overtaken.
const auditEntries = 60

// In this workload a log collects messages that have headers. The notes are those of the
// publishers in the pub/sub workload, and
//
//	entry SEQ LIFE NUMBER      a reader was shown this message under this number
//	replayed SEQ LIFE NUMBER   a subscription that started in the log got it in this place
var _ = register(workload{
	name: "log",
	setup: func(ctx context.Context, db *rlite.DB) error {
		return db.Log("audit").Create(ctx, pubsub.LogConfig{Channels: []string{"news"}, MaxEntries: auditEntries})
	},
	roles:          []func(context.Context, *actor) error{sendsWithHeaders, sendsWithHeaders, followsAudit, replaysAudit},
	afterKills:     func(ctx context.Context, db *rlite.DB, h history) error { return checkAudit(ctx, db, h, true) },
	afterPowerLoss: checkAudit,
})

func (m messageID) headers() map[string]string { return map[string]string{"id": fmt.Sprint(m)} }

func parseWithHeaders(payload []byte, headers map[string]string) (messageID, error) {
	m, err := parsePayload(payload)
	if err == nil && !maps.Equal(headers, m.headers()) {
		err = fmt.Errorf("message %v has the headers %q", m, headers)
	}
	return m, err
}

func sendsWithHeaders(ctx context.Context, a *actor) error {
	for ; a.more() && a.rand.IntN(500) > 0; a.published++ {
		m := messageID{a.Life, a.published}
		a.note("publishing", m.number, 1)
		if _, err := a.db.Send(ctx, pubsub.Publication{Channel: "news", Payload: m.payload(), Headers: m.headers()}); err != nil {
			return err
		}
		if a.note("published"); a.rand.IntN(10) == 0 {
			time.Sleep(time.Millisecond) // lets the readers catch up and fall asleep
		}
	}
	return nil
}

func followsAudit(ctx context.Context, a *actor) error {
	next := uint64(1)
	for e, err := range a.db.Log("audit").Follow(ctx, pubsub.After(0)) {
		if dropped, ok := errors.AsType[*pubsub.DroppedError](err); ok {
			next += dropped.Count
			continue
		} else if err != nil {
			return err
		}
		m, err := parseWithHeaders(e.Payload, e.Headers)
		if err != nil || e.Seq != next {
			return errors.Join(err, fmt.Errorf("got the entry %d, want %d", e.Seq, next))
		}
		a.note("entry", int(e.Seq), m.life, m.number)
		next++
	}
	return nil
}

// replaysAudit replaces the subscription of its predecessor, and reads on into live messages.
func replaysAudit(ctx context.Context, a *actor) error {
	d := a.db.Durable("replay")
	if err := d.Delete(ctx); err != nil && !errors.Is(err, pubsub.ErrNotFound) {
		return err
	}
	member, err := d.Join(ctx, pubsub.WithReplay("audit", pubsub.After(0)))
	if err != nil {
		return err
	}
	for seq, left := 1, a.rand.IntN(3*auditEntries); left > 0; left-- {
		delivery, err := member.Receive(ctx)
		if dropped, ok := errors.AsType[*pubsub.DroppedError](err); ok {
			seq += int(dropped.Count)
			continue
		} else if err != nil {
			return err
		}
		m, err := parseWithHeaders(delivery.Payload, delivery.Headers)
		if err != nil {
			return err
		}
		a.note("replayed", seq, m.life, m.number)
		if err := delivery.Ack(ctx); err != nil {
			return err
		}
		seq++
	}
	return member.Close()
}

// A numbering has the message that each sequence number is known to stand for.
type numbering map[int]messageID

func (n numbering) add(seq int, m messageID) error {
	if known, ok := n[seq]; ok && known != m {
		return fmt.Errorf("the number %d stands for both %v and %v", seq, known, m)
	}
	n[seq] = m
	return nil
}

// checkOrder verifies that each publisher's messages are in order, and that none is missing
// where the numbers leave no room for it.
func (n numbering) checkOrder() error {
	latest := map[int]int{} // by life, the sequence number of its message
	unknown := 0            // the last number so far whose message nobody saw
	for _, seq := range slices.Sorted(maps.Keys(n)) {
		if _, ok := n[seq-1]; !ok {
			unknown = seq - 1
		}
		m := n[seq]
		if before, ok := latest[m.life]; ok && (m.number <= n[before].number || before > unknown && m.number != n[before].number+1) {
			return fmt.Errorf("entry %d is %v, and entry %d is %v", before, n[before], seq, m)
		}
		latest[m.life] = seq
	}
	return nil
}

// checkAudit wants every entry that a reader has seen to have survived under its number, even if
// the history is not complete.
func checkAudit(ctx context.Context, db *rlite.DB, h history, complete bool) error {
	log := db.Log("audit")
	info, err := log.Info(ctx)
	if err != nil {
		return err
	}
	numbers, last, begun, acknowledged := numbering{}, int(info.LastSeq), 0, 0
	for e, err := range log.Entries(ctx, pubsub.FromStart) {
		if err != nil {
			return err
		}
		if numbers[int(e.Seq)], err = parseWithHeaders(e.Payload, e.Headers); err != nil {
			return err
		}
	}
	if len(numbers) != min(last, auditEntries) {
		return fmt.Errorf("the log ends at %d, and has %d entries", last, len(numbers))
	}
	for _, n := range h {
		switch {
		case n.what == "publishing":
			begun++
		case n.what == "published" && complete:
			acknowledged++
		case n.what == "entry", n.what == "replayed" && complete:
			if n.n[0] > last {
				return fmt.Errorf("the log ends at %d, but its entry %d has been read", last, n.n[0])
			}
			if err := numbers.add(n.n[0], messageID{n.n[1], n.n[2]}); err != nil {
				return err
			}
		}
	}
	if last < acknowledged || last > begun {
		return fmt.Errorf("the log ends at %d, after %d publishes of which %d were acknowledged", last, begun, acknowledged)
	}
	return numbers.checkOrder()
}
