package redispubsub

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// takeBytes is the approximate limit on the size of a batch of deliveries.
const takeBytes = 256 << 10

// A memberRecord describes a member to operators, as JSON.
type memberRecord struct {
	Name    []byte    `json:"name"`
	PID     int       `json:"pid"`
	Process string    `json:"process"`
	Since   time.Time `json:"since"`
}

// member is the [engine.Member] on Redis: a consumer of the group, which is
// taken for dead when its lease runs out, unless it is connected and holds nothing.
type member struct {
	server       *core.Server
	config       engine.MemberConfig
	keys         []string
	recordJSON   []byte // a memberRecord
	lease        time.Duration
	consumer     atomic.Pointer[string]
	lossReported atomic.Bool // Take has reported dropped messages; cleared by the next delivery
	panicked     atomic.Bool // it was closed during a panic
	unacked      unacked

	lifetime context.Context
	stop     context.CancelFunc
	calls    sync.RWMutex // read-locked by each call, so that none runs after the member has left
	left     chan struct{}
	err      error // the error of leaving; set before left is closed
}

func streamID(id uint64) string { return strconv.FormatUint(id, 10) + "-0" }

func (d *durable) Join(ctx context.Context, config engine.MemberConfig) (engine.Member, error) {
	e := d.engine
	if err := e.Limits.CheckNames(config.Name); err != nil {
		return nil, err
	}
	r, _, err := d.find(ctx)
	if err != nil {
		return nil, err
	}
	m := &member{server: e.Server, config: config, keys: []string{e.durableKey(r)}, left: make(chan struct{})}
	m.lease = min(max(e.Patience/3, time.Second), time.Minute)
	m.consumer.Store(new(core.NewID()))
	if m.recordJSON, err = json.Marshal(memberRecord{[]byte(config.Name), os.Getpid(), store.ProgramName(), time.Now()}); err != nil {
		return nil, err
	}
	if err := m.renewLease(ctx); err != nil {
		return nil, err
	}
	m.lifetime, m.stop = context.WithCancel(e.Lifetime)
	if !e.Spawn(m.renewLoop) {
		return nil, store.ErrClosed
	}
	return m, nil
}

func (m *member) renewLease(ctx context.Context) error {
	return nilAsNotFound(m.server.Eval(ctx, renewLeaseScript, m.keys, *m.consumer.Load(), micros(m.lease), m.recordJSON).Err())
}

// renewLoop renews the lease until the member closes, and then releases its deliveries.
func (m *member) renewLoop() {
	defer close(m.left)
	for m.lifetime.Err() == nil {
		// is_idle in lua/subscription.lua looks for this subscription.
		presence := m.server.Watch(core.InternalChannelPrefix + m.keys[0] + ":member:" + *m.consumer.Load())
		presence.Subscribe()
		if m.server.Sleep(m.lifetime, m.lease/4) == nil {
			_ = m.renewLease(m.lifetime) // the member's own calls meet the same failure, and report it
		}
		presence.Close()
	}
	m.calls.Lock()
	defer m.calls.Unlock()
	ctx, cancel := context.WithTimeout(m.server.CleanupCtx, core.CloseGrace)
	defer cancel()
	// If Redis cannot be reached, the deliveries are released when the lease expires.
	err := m.server.Eval(ctx, leaveScript, m.keys, *m.consumer.Load(), m.panicked.Load() || m.server.StoppedInPanic.Load()).Err()
	if !errors.Is(err, goredis.Nil) && !errors.Is(err, core.ErrUnavailable) && !errors.Is(err, store.ErrClosed) {
		m.err = err
	}
}

func (m *member) Close() error {
	if m.lifetime.Err() == nil {
		m.panicked.Store(engine.Panicking())
	}
	m.stop()
	<-m.left
	return m.err
}

// call runs fn under a context that also ends when the member closes.
func (m *member) call(parent context.Context, fn func(context.Context) error) error {
	if m.lifetime.Err() != nil {
		return store.ErrClosed
	}
	m.calls.RLock()
	defer m.calls.RUnlock()
	if m.lifetime.Err() != nil {
		return store.ErrClosed
	}
	ctx, cancel := context.WithCancel(parent)
	defer cancel()
	defer context.AfterFunc(m.lifetime, cancel)()
	err := fn(ctx)
	if errors.Is(err, context.Canceled) && parent.Err() == nil {
		return store.ErrClosed
	}
	return nilAsNotFound(err)
}

func (m *member) Take(ctx context.Context, limit int, wait bool) (batch []engine.Delivery, err error) {
	err = m.call(ctx, func(ctx context.Context) error {
		work := m.server.Watch(core.InternalChannelPrefix + m.keys[0] + ":work")
		defer work.Close()
		for {
			room, err := m.byteRoom(ctx)
			if err != nil {
				return err
			}
			reply, err := m.server.EvalOnce(ctx, takeScript, m.keys, *m.consumer.Load(), micros(m.lease), m.recordJSON,
				limit, m.config.MaxUnacked, micros(m.config.AckDeadline), takeBytes, micros(core.PollInterval), m.lossReported.Load(), room).Slice()
			if errors.Is(err, core.ErrUncertain) {
				// The consumer may hold messages that nobody has seen. Let its lease run out.
				m.consumer.Store(new(core.NewID()))
			}
			if err != nil {
				return err
			}
			dropped, pause := reply[1].(int64), time.Duration(reply[2].(int64))*time.Microsecond
			switch batch = parseDeliveries(reply[0].([]any)); {
			case len(batch) > 0:
				m.lossReported.Store(false)
				m.unacked.add(batch)
				return nil
			case dropped > 0:
				m.lossReported.Store(true)
				return &pubsub.DroppedError{Count: uint64(dropped)}
			case pause > 0 && !wait:
				return pubsub.ErrNoMessage
			}
			if err := work.Wait(ctx, pause); err != nil {
				return err
			}
		}
	})
	return batch, err
}

// timeOf converts a time of the server's, of which 0 is none.
func timeOf(micros int64) time.Time {
	if micros == 0 {
		return time.Time{}
	}
	return time.UnixMicro(micros)
}

func parseDeliveries(rows []any) []engine.Delivery {
	batch := make([]engine.Delivery, len(rows))
	for i, row := range rows {
		f := row.([]any)
		batch[i] = engine.Delivery{
			ID: uint64(f[0].(int64)), Time: time.UnixMicro(f[1].(int64)), Attempt: int(f[2].(int64)), Headers: engine.Headers(f[7].(string)),
			Message: engine.Message{Kind: engine.Kind(f[3].(int64)), Pattern: f[4].(string), Channel: f[5].(string), Payload: []byte(f[6].(string))},
		}
		if d := &batch[i]; len(f) > 8 {
			d.Failures, d.LastError, d.FailedAt = int(f[8].(int64)), f[9].(string), timeOf(f[10].(int64))
		}
	}
	return batch
}

// settleArgs returns the arguments of lua/settle.lua.
func (m *member) settleArgs(deliveries []engine.Receipt, verdict engine.Verdict) []any {
	word, delay := "ack", verdict.Delay
	switch verdict.Kind {
	case engine.VerdictNak:
		word = "nak"
	case engine.VerdictPark:
		word = "park"
	case engine.VerdictRelease:
		word = "release"
	case engine.VerdictExtend:
		word, delay = "extend", m.config.AckDeadline
	}
	limit := m.config.MaxUnacked
	if room, _ := m.unacked.room(); room <= 0 {
		limit = 0 // which has the script wake a Take that is waiting for room
	}
	args := []any{*m.consumer.Load(), word, micros(delay), limit, verdict.Reason}
	for i := range deliveries {
		args = append(args, streamID(deliveries[i].ID), deliveries[i].Attempt)
	}
	return args
}

func (m *member) Settle(ctx context.Context, deliveries []engine.Receipt, verdict engine.Verdict) (late int, err error) {
	args := m.settleArgs(deliveries, verdict)
	err = m.call(ctx, func(ctx context.Context) (err error) {
		late, err = m.server.EvalOnce(ctx, settleScript, m.keys, args...).Int()
		return err
	})
	for i := 0; err == nil && verdict.Kind != engine.VerdictExtend && i < len(deliveries); i++ {
		m.unacked.remove(deliveries[i].ID, deliveries[i].Attempt)
	}
	return late, err
}
