package conformance

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
)

// joinReplay joins the durable subscription "jobs", which it creates from the log.
func (t logTest) joinReplay(from pubsub.Start, options ...pubsub.DurableOption) *pubsub.Member {
	return dbtest.Must(t.other.Durable("jobs").Join(t.ctx, append(options, pubsub.WithReplay("audit", from))...))
}

// receive checks that a member gets the numbers from first to last, and acknowledges them.
func (t logTest) receive(m *pubsub.Member, first, last uint64) {
	t.Helper()
	for next := first; next <= last; {
		batch := dbtest.Must(m.ReceiveBatch(t.ctx, int(min(last+1-next, 100))))
		for _, d := range batch {
			if numberIn(d.Payload) != next || d.Attempt != 1 {
				t.Fatalf("got attempt %d of %.20q, want %d", d.Attempt, d.Payload, next)
			}
			next++
		}
		dbtest.OK(m.Ack(t.ctx, batch...))
	}
}

func (t logTest) backlog(durable string, want int64) {
	t.Helper()
	if info := dbtest.Must(t.db.Durable(durable).Info(t.ctx)); info.Backlog != want || (info.Bytes == 0) != (want == 0) {
		t.Fatalf("got %+v, want a backlog of %d", info, want)
	}
}

func (t logTest) lost(m *pubsub.Member, want uint64) {
	t.Helper()
	_, err := m.Receive(t.ctx)
	if dropped, ok := errors.AsType[*pubsub.DroppedError](err); !ok || dropped.Count != want {
		t.Fatalf("got %v, want %d dropped", err, want)
	}
}

func (t logTest) replay() {
	log := t.create(pubsub.LogConfig{MaxEntries: 8})
	t.publish(1, 6)
	t.publish(7, 10)
	for _, c := range []struct {
		from          pubsub.Start
		missed, first uint64
	}{{pubsub.FromStart, 0, 3}, {pubsub.After(0), 2, 3}, {pubsub.After(8), 0, 9}, {pubsub.Since(t.all(log)[7].Time), 0, 7}, {pubsub.FromNow, 0, 11}} {
		m := t.joinReplay(c.from)
		if t.backlog("jobs", int64(11-c.first)); c.missed > 0 {
			t.lost(m, c.missed)
		}
		t.receive(m, c.first, 10)
		t.backlog("jobs", 0)
		dbtest.OK(t.db.Durable("jobs").Delete(t.ctx))
	}
	m := t.joinReplay(pubsub.After(9))
	t.publish(11, 12)
	d := dbtest.Must(m.Receive(t.ctx))
	dbtest.OK(d.Nak(t.ctx))
	again := dbtest.Must(m.Receive(t.ctx))
	if again.ID != d.ID || again.Attempt != 2 || string(again.Payload) != "10" || !again.Time.Equal(t.all(log)[5].Time) {
		t.Errorf("after %+v came %+v", d, again)
	}
	t.receive(t.joinReplay(pubsub.FromStart), 11, 12) // it exists, so nothing is replayed
	t.backlog("jobs", 0)
	t.read(log, pubsub.FromStart, "5-12")
}

func (t logTest) replaySettings() {
	jobs, replay := t.db.Durable("jobs"), pubsub.WithReplay("audit", pubsub.FromStart)
	t.is(jobs.Create(t.ctx, replay), pubsub.ErrNotFound)
	dbtest.OK(t.db.Log("audit").Create(t.ctx, pubsub.LogConfig{Channels: []string{"c"}, Patterns: []string{"p*"}}))
	t.publish(1, 1)
	t.is(jobs.Create(t.ctx, pubsub.WithReplay("audit", pubsub.After(2))), pubsub.ErrRewound)
	if jobs.Create(t.ctx, replay, pubsub.WithChannels("d")) == nil {
		t.Error("a replay took channels of its own")
	}
	t.is(errorOf(jobs.Info(t.ctx)), pubsub.ErrNotFound)
	dbtest.OK(jobs.Create(t.ctx, replay, pubsub.WithMaxAttempts(7)))
	if c := dbtest.Must(jobs.Info(t.ctx)).Config; !slices.Equal(c.Channels, []string{"c"}) || !slices.Equal(c.Patterns, []string{"p*"}) ||
		c.MaxAttempts != 7 || c.MaxBytes != pubsub.DefaultMaxBytes+storedSize {
		t.Errorf("got %+v", c)
	}
	t.is(jobs.Create(t.ctx, replay, pubsub.WithMaxAttempts(7)), pubsub.ErrExists)
	t.is(jobs.Create(t.ctx, replay, pubsub.WithMaxAttempts(8)), pubsub.ErrMismatch)
	if jobs.Update(t.ctx, replay) == nil {
		t.Error("Update took a replay")
	}
	dbtest.OK(t.db.Durable("other").Create(t.ctx, pubsub.WithChannels("d")))
	t.is(t.db.Durable("other").Create(t.ctx, replay), pubsub.ErrMismatch)
}

func (t logTest) replayUnderTraffic() {
	t.create(pubsub.LogConfig{})
	t.publishPadded(1, 1000, 300)
	last, started, stop := 1000, make(chan struct{}), make(chan struct{})
	var publisher sync.WaitGroup
	publisher.Go(func() {
		for close(started); last < 10_000; last++ {
			select {
			case <-stop:
				return
			default:
				t.publish(last+1, last+1)
			}
		}
	})
	<-started
	m := t.joinReplay(pubsub.FromStart)
	close(stop)
	publisher.Wait()
	t.publish(last+1, last+1)
	t.receive(m, 1, uint64(last+1))
	t.backlog("jobs", 0)
}

func (t logTest) replayOutlivesTheEntries() {
	log := t.create(pubsub.LogConfig{MaxEntries: 500})
	t.publishPadded(1, 500, 200)
	m := t.joinReplay(pubsub.FromStart)
	dbtest.OK(t.db.Durable("idle").Create(t.ctx, pubsub.WithReplay("audit", pubsub.After(400))))
	t.receive(m, 1, 10)
	t.publish(501, 700)
	t.holds(log, 201, 700)
	t.receive(m, 11, 250)
	dbtest.OK(log.Delete(t.ctx))
	t.create(pubsub.LogConfig{})
	t.publish(701, 701)
	t.receive(m, 251, 701)
	t.backlog("idle", 301) // left unread, for the check that ends the test
}

func (t logTest) replayWithinLimits() {
	t.create(pubsub.LogConfig{})
	t.publish(1, 6)
	m := t.joinReplay(pubsub.FromStart, pubsub.WithMaxBytes(4*storedSize))
	t.publish(7, 7)
	t.lost(m, 3)
	t.receive(m, 4, 7)

	aging := t.db.Durable("aging")
	dbtest.OK(aging.Create(t.ctx, pubsub.WithReplay("audit", pubsub.FromStart), pubsub.WithMaxAge(time.Millisecond)))
	testproc.Eventually(t.T, "the history to age", func() bool { return dbtest.Must(aging.Info(t.ctx)).Dropped == 7 })
	t.backlog("aging", 0)

	dbtest.OK(t.db.Durable("strict").Create(t.ctx,
		pubsub.WithReplay("audit", pubsub.FromStart), pubsub.WithMaxBytes(storedSize), pubsub.WithDurableOverflow(pubsub.Refuse)))
	t.is(errorOf(t.db.Publish(t.ctx, "c", []byte("8"))), pubsub.ErrFull)
	t.backlog("strict", 7)
	t.holds(t.db.Log("audit"), 1, 7)
}

func (t logTest) replayPurgedOrDeleted() {
	log := t.create(pubsub.LogConfig{MaxEntries: 5})
	t.publish(1, 5)
	m := t.joinReplay(pubsub.FromStart)
	dbtest.OK(t.db.Durable("brief").Create(t.ctx, pubsub.WithReplay("audit", pubsub.FromStart)))
	t.publish(6, 7)
	if n := dbtest.Must(t.db.Durable("jobs").Purge(t.ctx)); n != 7 {
		t.Errorf("purged %d, want 7", n)
	}
	t.publish(8, 8)
	t.receive(m, 8, 8)
	t.read(log, pubsub.FromStart, "4-8")
	dbtest.OK(log.Delete(t.ctx))
	dbtest.OK(t.db.Durable("brief").Delete(t.ctx))
}
