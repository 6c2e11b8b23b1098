package command

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
)

var errBudget = errors.New("the server's memory budget is spent")

// A budget bounds the memory that all of a service's connections hold together.
//
// Large commands and large messages ask before they take memory, and wait if there is none.
// If that lasts, the connection that holds the most is dropped. Everything else is counted
// once it exists, and drops that connection at once if it goes past the limit.
type budget struct {
	limit    int
	patience time.Duration // how long the greediest may hold its memory while others wait
	waits    *limitedLog
	tight    atomic.Bool // more than half is in use, so connections hold back their output

	mu       sync.Mutex // guards the fields below, and those of every account
	used     int
	freed    int // since the last garbage collection that the budget started
	accounts map[*account]struct{}
	dropping *account      // dropped, and not yet closed
	changed  chan struct{} // closed when a waiter should look again; nil if nobody waits
	bodies   map[store.Body]*sharedBody
}

// An account is one connection's part of a budget.
type account struct {
	*budget
	client string
	drop   func(reason error)

	own    int       // bytes that only this connection holds
	shared int       // bytes of the shared bodies that it holds
	since  time.Time // when it last held nothing, or finished a large command
}

func newBudget(config Config) *budget {
	b := &budget{
		limit: config.MaxMemory, patience: config.Stall / 5, waits: &limitedLog{log: config.Log},
		accounts: map[*account]struct{}{}, bodies: map[store.Body]*sharedBody{},
	}
	if b.limit == 0 {
		b.limit = math.MaxInt
	}
	return b
}

// reservable is what those who ask may fill. The rest is for what cannot wait.
func (b *budget) reservable() int { return b.limit - b.limit/8 }

func (b *budget) fits(n int) bool { return b.used+n <= b.reservable() }

func (b *budget) inUse() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.used
}

func (b *budget) open(client string, drop func(error)) *account {
	a := &account{budget: b, client: client, drop: drop}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.accounts[a] = struct{}{}
	return a
}

// close gives back all that the connection still has counted.
func (a *account) close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if delete(a.accounts, a); a.dropping == a {
		a.dropping = nil
	}
	a.use(-a.own)
	a.own = 0
}

// add counts memory that already exists, or with a negative n gives some back.
func (a *account) add(n int) {
	if n != 0 {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.addLocked(n)
	}
}

func (a *account) addLocked(n int) {
	if _, open := a.accounts[a]; open {
		a.grow(&a.own, n)
		a.use(n)
	}
}

func (a *account) grow(field *int, n int) {
	if a.held() == 0 {
		a.since = time.Now()
	}
	*field += n
}

func (a *account) held() int { return a.own + a.shared }

// renew notes that the connection has put its memory to use.
func (a *account) renew() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.since = time.Now()
}

// use changes the total, and acts on the result.
func (b *budget) use(n int) {
	b.used += n
	b.tight.Store(b.used > b.limit/2)
	if b.used > b.limit {
		b.dropAccount(b.greediest())
	}
	if n > 0 {
		return
	}
	b.wakeWaiters()
	// Left to itself, the collector would let garbage grow as large as what is in use.
	if b.freed -= n; b.freed > max(b.limit/4, 32<<20) {
		b.freed = 0
		go runtime.GC()
	}
}

func (b *budget) wakeWaiters() {
	if b.changed != nil {
		close(b.changed)
		b.changed = nil
	}
}

// greediest returns the account that holds the most, and of equals the one that has held it
// longest. It returns nil while the last one to be dropped has not let go.
func (b *budget) greediest() (most *account) {
	if b.dropping != nil {
		return nil
	}
	for a := range b.accounts {
		if a.held() > 0 && (most == nil || a.held() > most.held() || a.held() == most.held() && a.since.Before(most.since)) {
			most = a
		}
	}
	return most
}

func (b *budget) dropAccount(a *account) {
	if a != nil {
		b.dropping = a
		a.drop(fmt.Errorf("%w, and this client holds the most: %d of %d bytes", errBudget, a.held(), b.limit))
	}
}

// tryReserve counts n more bytes if they fit.
func (a *account) tryReserve(n int) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	fits := a.fits(n)
	if fits {
		a.addLocked(n)
	}
	return fits
}

// checkSize fails if size bytes would not fit even in an empty budget.
func (b *budget) checkSize(what string, size int) error {
	if size > b.reservable() {
		return fmt.Errorf("%w: %s needs %d bytes of %d", errBudget, what, size, b.limit)
	}
	return nil
}

// await waits until ready, which runs under mu, reports true. Meanwhile it drops the greediest
// connection once that has held its memory for the budget's patience, or once this wait has
// lasted five times as long.
func (a *account) await(ctx context.Context, ready func() bool) error {
	a.waits.warn("a client waits for memory", "client", a.client, "budget", a.limit)
	ticker := time.NewTicker(max(a.patience/8, time.Millisecond))
	defer ticker.Stop()
	for began := time.Now(); ; {
		a.mu.Lock()
		if ready() {
			a.mu.Unlock()
			return nil
		}
		if most := a.greediest(); most != nil && (time.Since(most.since) > a.patience || time.Since(began) > 5*a.patience) {
			a.dropAccount(most)
		}
		if a.changed == nil {
			a.changed = make(chan struct{})
		}
		changed := a.changed
		a.mu.Unlock()
		select {
		case <-changed:
		case <-ticker.C:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
