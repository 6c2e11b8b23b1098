package engine

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
	"github.com/rlitego/rlite-go/rlite/redis"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// loadOptions keep the hold-off short, and let calls sit out any failover.
var loadOptions = []redis.Option{redis.WithLease(2 * time.Second), redis.WithPatience(time.Hour)}

// A load keeps every system busy between two handles, and checks what each promises through
// an outage that loses no data.
type load struct {
	t       *testing.T
	ctx     context.Context
	stopped atomic.Bool
	running sync.WaitGroup
	rounds  map[string]*atomic.Int64 // by system
}

// startLoad returns once every system has made progress.
func startLoad(t *testing.T, a, b *rlite.DB) *load {
	l := &load{t: t, ctx: t.Context(), rounds: map[string]*atomic.Int64{}}
	t.Cleanup(l.finish)
	l.repeat("queue", l.queueRound(a, b))
	l.repeat("priority", l.priorityRound(a, b))
	l.repeat("durable", l.durableRound(a, b))
	l.repeat("log", l.logRound(a, b))
	l.repeat("pubsub", l.pubSubRound(b, a))
	l.repeat("calls", l.callRound(b, a))
	var holder atomic.Pointer[lock.Lock]
	l.repeat("lock a", l.lockRound(a, &holder))
	l.repeat("lock b", l.lockRound(b, &holder))
	l.awaitProgress()
	return l
}

// repeat runs rounds, each with its number, until the load is finished or one fails.
func (l *load) repeat(system string, round func(n string) error) {
	count := new(atomic.Int64)
	l.rounds[system] = count
	l.running.Go(func() {
		for pace := time.Tick(2 * time.Millisecond); !l.stopped.Load(); <-pace {
			if err := round(strconv.FormatInt(count.Load(), 10)); err != nil && l.ctx.Err() == nil {
				l.t.Errorf("%s, round %d: %v", system, count.Load(), err)
				l.stopped.Store(true)
			}
			count.Add(1)
		}
	})
}

// awaitProgress waits until every system has done some more rounds.
func (l *load) awaitProgress() {
	l.t.Helper()
	for system, count := range l.rounds {
		goal := count.Load() + 10
		testproc.Eventually(l.t, system+" goes on", func() bool { return count.Load() >= goal || l.stopped.Load() })
	}
	if l.stopped.Load() {
		l.t.FailNow()
	}
}

func (l *load) finish() {
	l.stopped.Store(true)
	l.running.Wait()
}

func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func (l *load) queueRound(a, b *rlite.DB) func(string) error {
	dbtest.OK(a.Queue("q").Create(l.ctx, 1))
	return func(n string) error {
		if err := a.Queue("q").Put(l.ctx, []byte(n)); err != nil {
			return err
		}
		item, err := b.Queue("q").Get(l.ctx)
		return errors.Join(err, unless(string(item) == n, "got %q", item))
	}
}

func (l *load) priorityRound(a, b *rlite.DB) func(string) error {
	return func(string) error {
		if _, err := a.PriorityQueue("p").Update(l.ctx, 7, 1); err != nil {
			return err
		}
		item, err := b.PriorityQueue("p").TryNext(l.ctx)
		return errors.Join(err, unless(item.Priority == 1, "got %+v", item))
	}
}

func (l *load) durableRound(a, b *rlite.DB) func(string) error {
	m := joinJobs(l.t, b)
	return func(n string) error {
		if _, err := a.Publish(l.ctx, "c", []byte(n)); err != nil {
			return err
		}
		d, err := m.Receive(l.ctx)
		if err != nil {
			return err
		}
		return errors.Join(d.Ack(l.ctx), unless(string(d.Payload) == n && d.Attempt == 1, "got attempt %d of %q", d.Attempt, d.Payload))
	}
}

func (l *load) logRound(a, b *rlite.DB) func(string) error {
	dbtest.OK(a.Log("l").Create(l.ctx, pubsub.LogConfig{Channels: []string{"logged"}}))
	var last uint64
	return func(n string) error {
		if _, err := a.Publish(l.ctx, "logged", []byte(n)); err != nil {
			return err
		}
		var got []string
		for entry, err := range b.Log("l").Entries(l.ctx, pubsub.After(last)) {
			if err != nil {
				return err
			}
			got, last = append(got, string(entry.Payload)), entry.Seq
		}
		return unless(len(got) == 1 && got[0] == n, "got %q", got)
	}
}

// pubSubRound wants each message, or else word of a gap, and none twice.
func (l *load) pubSubRound(a, b *rlite.DB) func(string) error {
	sub, last := dbtest.Must(b.Subscribe(l.ctx, "news")), -1
	return func(n string) error {
		if _, err := a.Publish(l.ctx, "news", []byte(n)); errors.Is(err, redis.ErrUncertain) {
			return nil
		} else if err != nil {
			return err
		}
		for {
			msg, err := sub.Receive(l.ctx)
			if errors.Is(err, pubsub.ErrDropped) {
				return nil
			} else if err != nil {
				return err
			}
			previous := last
			if last = dbtest.Must(strconv.Atoi(string(msg.Payload))); last <= previous || string(msg.Payload) == n {
				return unless(last > previous, "message %d follows %d", last, previous)
			}
		}
	}
}

// callRound wants each call answered or reported lost, and run at most once.
func (l *load) callRound(a, b *rlite.DB) func(string) error {
	var ran sync.Map
	go func() {
		_ = b.Endpoint("e").Serve(l.ctx, func(_ context.Context, r rpc.Content) (rpc.Message, error) {
			if _, again := ran.LoadOrStore(string(r.Payload), nil); again {
				return rpc.Message{}, errors.New("it ran twice")
			}
			return rpc.Message{Payload: r.Payload}, nil
		})
	}()
	return func(n string) error {
		answer, err := a.Endpoint("e").Call(l.ctx, []byte(n))
		if errors.Is(err, rlite.ErrLost) {
			return nil
		}
		return errors.Join(err, unless(string(answer) == n, "got %q", answer))
	}
}

// lockRound wants rising tokens, and the last holder to have released the lock or to know
// of its loss.
func (l *load) lockRound(db *rlite.DB, holder *atomic.Pointer[lock.Lock]) func(string) error {
	return func(string) error {
		held, err := db.Mutex("m").Acquire(l.ctx)
		if err != nil {
			return err
		}
		if last := holder.Swap(held); last != nil && (last.Verify(l.ctx) == nil || last.Token() >= held.Token()) {
			return fmt.Errorf("token %d follows %d, whose holder finds %w", held.Token(), last.Token(), last.Verify(l.ctx))
		}
		if err := held.Release(l.ctx); !errors.Is(err, redis.ErrUnavailable) { // which goes on in the background
			return err
		}
		return nil
	}
}

// freeze stops a primary's writes, and waits until its replica has them all.
func freeze(t *testing.T, primary, replica *goredis.Client) {
	t.Helper()
	dbtest.OK(primary.Do(t.Context(), "CLIENT", "PAUSE", time.Hour.Milliseconds(), "WRITE").Err())
	catchUp(t, primary, replica)
}

// catchUp waits until a replica has what its primary has now.
func catchUp(t *testing.T, primary, replica *goredis.Client) {
	t.Helper()
	field := func(c *goredis.Client, name string) string {
		return c.InfoMap(t.Context(), "replication").Item("Replication", name)
	}
	goal := dbtest.Must(strconv.Atoi(field(primary, "master_repl_offset")))
	testproc.Eventually(t, "the replica has caught up", func() bool {
		return field(replica, "master_link_status") == "up" && dbtest.Must(strconv.Atoi(field(replica, "master_repl_offset"))) >= goal
	})
}
