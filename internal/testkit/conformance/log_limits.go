package conformance

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
)

func (t logTest) maxEntries() {
	log := t.create(pubsub.LogConfig{MaxEntries: 3})
	t.publish(1, 3)
	t.read(log, pubsub.After(0), "1-3")
	t.publish(4, 4)
	t.read(log, pubsub.After(0), "missed 1, 2-4")
	t.publish(5, 1000)
	t.holds(log, 998, 1000)
	t.read(log, pubsub.FromStart, "998-1000")
	t.read(log, pubsub.After(7), "missed 990, 998-1000")
	t.read(log, pubsub.After(997), "998-1000")
}

func (t logTest) maxBytes() {
	log := t.create(pubsub.LogConfig{MaxBytes: 3*storedSize + 1})
	t.publish(1, 5)
	if info := t.holds(log, 3, 5); info.Bytes != 3*storedSize {
		t.Errorf("%d bytes, want %d", info.Bytes, 3*storedSize)
	}
	t.publishPadded(6, 6, 1000) // the newest stays, however large
	t.read(log, pubsub.After(4), "missed 1, 6-6")
	t.publish(7, 7)
	t.read(log, pubsub.FromStart, "7-7")
}

func (t logTest) maxAge() {
	log := t.create(pubsub.LogConfig{MaxAge: 30 * time.Millisecond})
	t.publish(1, 400)
	testproc.Eventually(t.T, "the entries to age", func() bool { return dbtest.Must(log.Info(t.ctx)).Entries == 0 })
	t.holds(log, 401, 400)
	t.read(log, pubsub.FromStart, "")
	t.read(log, pubsub.After(1), "missed 399")
	dbtest.OK(log.Update(t.ctx, pubsub.LogConfig{Channels: []string{"c"}, MaxAge: time.Hour}))
	t.publish(401, 401)
	t.read(log, pubsub.After(0), "missed 400, 401-401")
}

func (t logTest) update() {
	log := t.create(pubsub.LogConfig{})
	t.publish(1, 9)
	dbtest.OK(log.Update(t.ctx, pubsub.LogConfig{Channels: []string{"c"}, MaxEntries: 2}))
	t.holds(log, 8, 9)
	dbtest.OK(log.Update(t.ctx, pubsub.LogConfig{Patterns: []string{"d*"}}))
	t.publish(99, 99)
	dbtest.Must(t.db.Publish(t.ctx, "d", []byte("10")))
	t.read(log, pubsub.FromStart, "8-10")
}

func (t logTest) overtakenReader() {
	log := t.create(pubsub.LogConfig{MaxEntries: 300})
	t.publishPadded(1, 300, 1000)
	got := t.summary(midway(log.Entries(t.ctx, pubsub.FromStart), func() { t.publish(301, 550) }))
	var read, missed int // how much a reader has fetched ahead is up to the engine
	if _, err := fmt.Sscanf(got, "1-%d, missed %d, 251-300", &read, &missed); err != nil || read+missed != 250 {
		t.Errorf("read %s", got)
	}
}

func (t logTest) readersAccountForAll() {
	const total = 3000
	log := t.create(pubsub.LogConfig{MaxEntries: 20})
	var readers sync.WaitGroup
	defer readers.Wait()
	for range 3 {
		readers.Go(func() {
			next := uint64(1)
			for e, err := range log.Follow(t.ctx, pubsub.After(0)) {
				if dropped, ok := errors.AsType[*pubsub.DroppedError](err); ok {
					next += dropped.Count
				} else if err != nil || e.Seq != next || numberIn(e.Payload) != next {
					t.Errorf("got %d with %q, %v; want %d", e.Seq, e.Payload, err, next)
					return
				} else if next++; e.Seq == total {
					return
				}
			}
		})
	}
	for n := 0; n < total; n += 15 {
		t.publish(n+1, n+15)
	}
}
