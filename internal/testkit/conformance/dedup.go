package conformance

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func messageWithID(channel, payload, id string) pubsub.Publication {
	return pubsub.Publication{Channel: channel, Payload: []byte(payload), DedupID: id}
}

func (t batchTest) dedup() {
	m, plain := t.join("c"), dbtest.Must(t.db.Subscribe(t.ctx, "c"))
	for _, c := range []struct {
		p          pubsub.Publication
		deliveries int
		err        error
	}{
		{messageWithID("c", "1", "a"), 2, nil},
		{messageWithID("c", "again", "a"), 0, pubsub.ErrDuplicate},
		{messageWithID("c", "2", "a\x00"), 2, nil},
		{messageWithID("", "another channel", "ca"), 0, nil},
		{messageWithID("d", "no subscriber", "a"), 0, nil},
		{messageWithID("d", "again", "a"), 0, pubsub.ErrDuplicate},
		{pubsub.Publication{Channel: "c", DedupID: "a", At: time.Now().Add(time.Hour)}, 0, pubsub.ErrDuplicate},
	} {
		t.db, t.other = t.other, t.db
		if n, err := t.db.Send(t.ctx, c.p); n != c.deliveries || !errors.Is(err, c.err) {
			t.Errorf("%q has %d deliveries, %v", c.p.Payload, n, err)
		}
	}
	t.has(m, "1 2")
	for _, want := range []string{"1", "2"} {
		if got := dbtest.Must(plain.Receive(t.ctx)).Payload; string(got) != want {
			t.Errorf("the plain subscriber got %q, want %s", got, want)
		}
	}
	if info := t.pubSubInfo(); info.DedupIDs != 4 || info.Scheduled != 0 {
		t.Errorf("%d ids and %d scheduled messages, want 4 and 0", info.DedupIDs, info.Scheduled)
	}
}

func (t batchTest) dedupInBatches() {
	m, q := t.join("c"), t.queue("q", 0)
	dbtest.Must(t.other.Send(t.ctx, messageWithID("c", "1", "a")))
	counts := dbtest.Must(t.db.PublishBatch(t.ctx, []pubsub.Publication{
		message("c", "2"), messageWithID("c", "again", "a"), messageWithID("c", "3", "b"), messageWithID("c", "again", "b"),
	}))
	if want := []int{1, pubsub.Duplicate, 1, pubsub.Duplicate}; !slices.Equal(counts, want) {
		t.Errorf("the counts are %v, want %v", counts, want)
	}
	var b rlite.Batch
	b.Send(messageWithID("c", "again", "b"))
	b.Put(q, []byte("goes ahead"))
	b.Send(messageWithID("c", "4", "c"))
	dbtest.OK(t.db.Commit(t.ctx, &b))
	if got, want := b.Results(), []pubsub.SendResult{{Duplicate: true}, {Deliveries: 1}}; !slices.Equal(got, want) {
		t.Errorf("the results are %v, want %v", got, want)
	}
	t.has(m, "1 2 3 4")
	t.hasItems(q, "goes ahead")
}

// Repeats do not extend a window. Once it is over the id is free, and no longer counted.
func (t batchTest) dedupWindow() {
	m, p := t.join("c"), messageWithID("c", "x", "a")
	dbtest.Must(t.db.Send(t.ctx, messageWithID("other", "", "lasts")))
	p.DedupWindow = 2 * soon
	began := time.Now()
	dbtest.Must(t.db.Send(t.ctx, p))
	testproc.Eventually(t, "the id is free", func() bool { return !errors.Is(errorOf(t.other.Send(t.ctx, p)), pubsub.ErrDuplicate) })
	if took := time.Since(began); took < p.DedupWindow {
		t.Errorf("the window lasted %v", took)
	}
	t.has(m, "x x")
	testproc.Eventually(t, "one id is left", func() bool { return t.pubSubInfo().DedupIDs == 1 })
}

func (t batchTest) dedupRaces() {
	const ids = 100
	m := t.join("c")
	var senders sync.WaitGroup
	var firsts atomic.Int32
	var all []string
	for i := range ids {
		all = append(all, strconv.Itoa(i))
	}
	for _, db := range []*rlite.DB{t.db, t.other, t.db, t.other} {
		senders.Go(func() {
			for _, id := range all {
				if _, err := db.Send(t.ctx, messageWithID("c", id, id)); err == nil {
					firsts.Add(1)
				} else if !errors.Is(err, pubsub.ErrDuplicate) {
					t.Error(err)
				}
			}
		})
	}
	if senders.Wait(); firsts.Load() != ids {
		t.Errorf("%d sends of %d ids were first", firsts.Load(), ids)
	}
	t.has(m, strings.Join(all, " "))
}

func (t batchTest) dedupAfterRefusal() {
	m, old := t.join("c", pubsub.WithMaxBytes(1000), pubsub.WithDurableOverflow(pubsub.Refuse)), strings.Repeat("x", 900)
	dbtest.Must(t.db.Send(t.ctx, messageWithID("c", old, "old")))
	t.is(errorOf(t.db.Send(t.ctx, messageWithID("c", old, "old"))), pubsub.ErrDuplicate)
	t.is(errorOf(t.db.Send(t.ctx, messageWithID("c", old, "new"))), pubsub.ErrFull)
	t.has(m, old)
	t.is(errorOf(t.db.Send(t.ctx, messageWithID("c", old, "new"))), nil)
}
