package core

import (
	"context"
	_ "embed"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
)

// renewalBatch is how many reservations one script renews.
const renewalBatch = 500

//go:embed renew.lua
var renewLua string

var renewScript = NewScript(renewLua)

// A Reservation is a member (Ticket) of a queue's sorted set of leases (the key Leases).
// Its score is the end of the lease, in microseconds of the server's time. Every script
// on the queue first takes back the items of expired reservations.
type Reservation struct{ Leases, Ticket string }

// Reservations renews the leases that an engine's callers hold, and ends them when the DB
// closes. A reservation whose reply was lost is never added, and so expires.
type Reservations struct {
	server *Server

	mu      sync.Mutex             // guards the fields below
	held    map[Reservation]func() // each with its reclaim function
	started bool                   // renewLoop is running
}

// NewReservations returns an empty set of reservations on a server.
func NewReservations(c *Server) *Reservations { return &Reservations{server: c} }

// Add renews r until it is settled. reclaim must run any script on r's queue, which takes
// back expired items. If the DB is closing, Add ends r and fails. Call it between
// [Server.BeginCall] and its endCall.
func (rs *Reservations) Add(r Reservation, reclaim func()) error {
	rs.mu.Lock()
	open := rs.server.Lifetime.Err() == nil && (rs.started || rs.server.Spawn(rs.renewLoop))
	if open {
		if !rs.started {
			rs.started, rs.held = true, map[Reservation]func(){}
		}
		rs.held[r] = reclaim
	}
	rs.mu.Unlock()
	if !open {
		rs.end(map[Reservation]func(){r: reclaim})
		return store.ErrClosed
	}
	return nil
}

// AfterSettle stops renewing r after an attempt to settle it, even a failed one, so that
// a deferred Release never holds items for good. If Close has begun, r stays for Close to
// end.
func (rs *Reservations) AfterSettle(r Reservation) {
	if rs.server.Lifetime.Err() == nil {
		rs.drop(r)
	}
}

func (rs *Reservations) drop(r Reservation) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	delete(rs.held, r)
}

func (rs *Reservations) snapshot() map[Reservation]func() {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return maps.Clone(rs.held)
}

// renewLoop renews all leases six times in a lease, and ends them when the DB closes.
func (rs *Reservations) renewLoop() {
	c := rs.server
	for c.Sleep(c.Lifetime, c.Lease/6) == nil {
		rs.renew(c.Lifetime, rs.snapshot(), c.Lease)
	}
	rs.end(rs.snapshot())
}

// renew sets leases to end after lease, and drops those that have expired. It ignores
// failures: the next round tries again, or else the lease expires.
func (rs *Reservations) renew(ctx context.Context, held map[Reservation]func(), lease time.Duration) {
	for some := range slices.Chunk(slices.Collect(maps.Keys(held)), renewalBatch) {
		keys, args := []string{}, []any{lease.Milliseconds()}
		for _, r := range some {
			keys, args = append(keys, r.Leases), append(args, r.Ticket)
		}
		lost, _ := rs.server.Eval(ctx, renewScript, keys, args...).Int64Slice()
		for _, i := range lost {
			rs.drop(some[i])
		}
	}
}

// end makes leases expire now, and has each queue take its items back.
func (rs *Reservations) end(held map[Reservation]func()) {
	rs.renew(rs.server.CleanupCtx, held, 0)
	reclaimed := map[string]bool{}
	for r, reclaim := range held {
		if !reclaimed[r.Leases] {
			reclaimed[r.Leases] = true
			reclaim()
		}
	}
}
