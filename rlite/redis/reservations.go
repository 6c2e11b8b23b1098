package redis

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
)

// renewalBatch is how many reservations one script renews.
const renewalBatch = 500

// renewScript makes each ticket's lease end ARGV[1] ms from now, and returns
// the indexes of those that have ended already.
var renewScript = newScript(`
despite_maxmemory(KEYS[1])
local now, lost = micros, {}
for i, leases in ipairs(KEYS) do
	if (tonumber(redis.call('ZSCORE', leases, ARGV[i + 1])) or 0) > now then
		redis.call('ZADD', leases, now + ARGV[1] * 1000, ARGV[i + 1])
	else
		lost[#lost + 1] = i - 1
	end
end
return lost`)

// A reservation is a ticket in a queue's sorted set of leases, scored by the server's
// time in microseconds. Every script on the queue first takes back what has lapsed.
type reservation struct{ leases, ticket string }

// reservations renews the leases that an engine's callers hold, and ends them when
// the DB closes. One whose reply never came is not among them, and so lapses.
type reservations struct {
	core *core

	mu      sync.Mutex             // guards the fields below
	held    map[reservation]func() // to a call of any script on its queue
	started bool                   // keep has been started
}

// add renews r until it is dropped. If the DB is closing, it ends r and fails. The
// caller has entered the core.
func (rs *reservations) add(r reservation, reclaim func()) error {
	rs.mu.Lock()
	open := rs.core.lifetime.Err() == nil && (rs.started || rs.core.spawn(rs.renewLoop))
	if open {
		if !rs.started {
			rs.started, rs.held = true, map[reservation]func(){}
		}
		rs.held[r] = reclaim
	}
	rs.mu.Unlock()
	if !open {
		rs.end(map[reservation]func(){r: reclaim})
		return store.ErrClosed
	}
	return nil
}

// afterSettle follows an attempt to settle r. If that failed, r is left to lapse, so that
// a deferred Release holds nothing for good; or to Close, if that has begun.
func (rs *reservations) afterSettle(r reservation) {
	if rs.core.lifetime.Err() == nil {
		rs.drop(r)
	}
}

func (rs *reservations) drop(r reservation) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	delete(rs.held, r)
}

func (rs *reservations) snapshot() map[reservation]func() {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return maps.Clone(rs.held)
}

func (rs *reservations) renewLoop() {
	c := rs.core
	for c.sleep(c.lifetime, c.lease/6) == nil {
		rs.renew(c.lifetime, rs.snapshot(), c.lease)
	}
	rs.end(rs.snapshot())
}

// renew leaves failures to the next round, or to the lease.
func (rs *reservations) renew(ctx context.Context, held map[reservation]func(), lease time.Duration) {
	for some := range slices.Chunk(slices.Collect(maps.Keys(held)), renewalBatch) {
		keys, args := []string{}, []any{lease.Milliseconds()}
		for _, r := range some {
			keys, args = append(keys, r.leases), append(args, r.ticket)
		}
		lost, _ := rs.core.eval(ctx, renewScript, keys, args...).Int64Slice()
		for _, i := range lost {
			rs.drop(some[i])
		}
	}
}

// end makes leases lapse now, and has each queue take its items back.
func (rs *reservations) end(held map[reservation]func()) {
	rs.renew(rs.core.cleanupCtx, held, 0)
	reclaimed := map[string]bool{}
	for r, reclaim := range held {
		if !reclaimed[r.leases] {
			reclaimed[r.leases] = true
			reclaim()
		}
	}
}
