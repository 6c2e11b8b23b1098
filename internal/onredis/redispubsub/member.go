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

// takeBytes is about where a batch of deliveries ends.
const takeBytes = 256 << 10

// A memberRecord describes a member to operators, as JSON.
type memberRecord struct {
	Name    []byte    `json:"name"`
	PID     int       `json:"pid"`
	Process string    `json:"process"`
	Since   time.Time `json:"since"`
}

// member is the [engine.Member] on Redis: a consumer of the group, which is
// taken for dead when its lease runs out.
type member struct {
	server       *core.Server
	config       engine.MemberConfig
	keys         []string
	recordJSON   []byte // a memberRecord
	lease        time.Duration
	consumer     atomic.Pointer[string]
	lossReported atomic.Bool // of a loss, and has had no delivery since: the next loss waits

	lifetime context.Context
	stop     context.CancelFunc
	calls    sync.RWMutex // held by each call, so that none follows the leaving
	left     chan struct{}
	err      error // of leaving; set before left is closed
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

var renewLeaseScript = core.NewScript(onLedger + `
attend(l, ARGV[1], ARGV[2], ARGV[3])
return 1`)

func (m *member) renewLease(ctx context.Context) error {
	return nilAsNotFound(m.server.Eval(ctx, renewLeaseScript, m.keys, *m.consumer.Load(), micros(m.lease), m.recordJSON).Err())
}

var leaveScript = core.NewScript(onLedger + `
dismiss(l, ARGV[1], false)
save(l)
return 1`)

// renewLoop renews the lease, and at the end gives back what the member holds.
func (m *member) renewLoop() {
	defer close(m.left)
	for m.server.Sleep(m.lifetime, m.lease/4) == nil {
		_ = m.renewLease(m.lifetime) // the member's own calls meet the same failure, and report it
	}
	m.calls.Lock()
	defer m.calls.Unlock()
	ctx, cancel := context.WithTimeout(m.server.CleanupCtx, core.CloseGrace)
	defer cancel()
	// If Redis cannot be reached, the lease does the same a little later.
	err := m.server.Eval(ctx, leaveScript, m.keys, *m.consumer.Load()).Err()
	if !errors.Is(err, goredis.Nil) && !errors.Is(err, core.ErrUnavailable) && !errors.Is(err, store.ErrClosed) {
		m.err = err
	}
}

func (m *member) Close() error {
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

// It returns the deliveries, a number of messages dropped, and how long it will be
// until the clock alone can change the answer.
var takeScript = core.NewOnceScript(onLedger + `
local member, limit, deadline, room = ARGV[1], tonumber(ARGV[4]), tonumber(ARGV[6]), tonumber(ARGV[7])
attend(l, member, ARGV[2], ARGV[3])
tidy(l)
limit = math.min(limit, chunk, ARGV[5] - (holdings(l)[member] or 0))

local batch = {}
local function hand(entry, attempts)
	batch[#batch + 1] = delivery(entry, attempts)
	l.bytes, l.room, room = l.bytes - size_of(entry), true, room - size_of(entry)
	if deadline > 0 then redis.call('ZADD', l.deadlines, now + deadline, entry[1]) end
end
local function more() return #batch < limit and room > 0 and (l.unreported == 0 or ARGV[9] == '1') and budget > 0 end

while more() do
	local id = redis.call('ZRANGEBYSCORE', l.retrying, '-inf', now, 'LIMIT', 0, 1)[1]
	if not id then break end
	local entry, _, attempts = entry_of(l, id), pending(l, id)
	if l.overflow == 'drop-oldest' and too_old(l, entry) then
		drop(l, l.retrying, entry)
	else
		redis.call('ZREM', l.retrying, id)
		redis.call('XCLAIM', l.stream, 'members', member, 0, id, 'RETRYCOUNT', attempts + 1, 'JUSTID')
		hand(entry, attempts + 1)
	end
end
while more() and l.backlog > 0 do
	local n = math.min(limit - #batch, l.backlog, math.ceil(room * l.backlog / math.max(l.bytes, 1)))
	local read = redis.call('XREADGROUP', 'GROUP', 'members', member, 'COUNT', n, 'STREAMS', l.stream, '>')
	if not read then return redis.error_reply('ERR another client has read or trimmed ' .. l.stream) end
	for _, entry in ipairs(read[1][2]) do
		l.backlog, l.cursor = l.backlog - 1, entry[1]
		hand(entry, 1)
	end
end

local dropped, wait = 0, budget > 0 and tonumber(ARGV[8]) or 0
if #batch == 0 and budget > 0 then
	dropped, l.unreported = l.unreported, 0
	for _, timers in ipairs({l.deadlines, l.leases, limit > 0 and l.retrying or nil}) do
		local at = redis.call('ZRANGE', timers, 0, 0, 'WITHSCORES')[2]
		if at then wait = math.min(wait, math.max(at - now, 0)) end
	end
end
save(l)
return {batch, dropped, wait}`)

func (m *member) Take(ctx context.Context, limit int, wait bool) (batch []engine.Delivery, err error) {
	err = m.call(ctx, func(ctx context.Context) error {
		work := m.server.Watch(core.InternalChannelPrefix + m.keys[0] + ":work")
		defer work.Close()
		for {
			reply, err := m.server.EvalOnce(ctx, takeScript, m.keys, *m.consumer.Load(), micros(m.lease), m.recordJSON,
				limit, m.config.MaxUnacked, micros(m.config.AckDeadline), takeBytes, micros(core.PollInterval), m.lossReported.Load()).Slice()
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

func parseDeliveries(rows []any) []engine.Delivery {
	batch := make([]engine.Delivery, len(rows))
	for i, row := range rows {
		f := row.([]any)
		batch[i] = engine.Delivery{
			ID: uint64(f[0].(int64)), Time: time.UnixMicro(f[1].(int64)), Attempt: int(f[2].(int64)),
			Message: engine.Message{Kind: engine.Kind(f[3].(int64)), Pattern: f[4].(string), Channel: f[5].(string), Payload: []byte(f[6].(string))},
		}
	}
	return batch
}

var settleScript = core.NewOnceScript(onLedger + `
local member, verdict, delay, late = ARGV[1], ARGV[2], tonumber(ARGV[3]), 0
l.work = (holdings(l)[member] or 0) >= tonumber(ARGV[4]) -- it may be waiting for a free hand
for i = 5, #ARGV, 2 do
	local id = ARGV[i]
	local holder, attempts = pending(l, id)
	local deadline = tonumber(redis.call('ZSCORE', l.deadlines, id))
	if holder ~= member or attempts ~= tonumber(ARGV[i + 1]) or deadline and deadline <= now then
		late = late + 1
	elseif verdict == 'ack' then
		redis.call('XACK', l.stream, 'members', id)
		redis.call('XDEL', l.stream, id)
		if deadline then redis.call('ZREM', l.deadlines, id) end
		if attempts > 1 then redis.call('HDEL', l.excused, id) end
		l.acked = l.acked + 1
	elseif verdict == 'nak' then
		release(l, id, attempts, delay > 0 and now + delay or 0, true)
	elseif deadline then
		redis.call('ZADD', l.deadlines, now + delay, id)
	end
end
save(l)
return late`)

func (m *member) Settle(ctx context.Context, deliveries []engine.Receipt, verdict engine.Verdict) (late int, err error) {
	word, delay := "ack", verdict.Delay
	switch verdict.Kind {
	case engine.VerdictNak:
		word = "nak"
	case engine.VerdictExtend:
		word, delay = "extend", m.config.AckDeadline
	}
	args := []any{*m.consumer.Load(), word, micros(delay), m.config.MaxUnacked}
	for i := range deliveries {
		args = append(args, streamID(deliveries[i].ID), deliveries[i].Attempt)
	}
	err = m.call(ctx, func(ctx context.Context) (err error) {
		late, err = m.server.EvalOnce(ctx, settleScript, m.keys, args...).Int()
		return err
	})
	return late, err
}
