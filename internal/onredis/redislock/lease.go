package redislock

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/lock"
)

var (
	errSlotRemoved = fmt.Errorf("%w: its slot was removed", lock.ErrLost)
	errLeaseGone   = fmt.Errorf("%w: its lease ran out, or Redis lost its data", lock.ErrLost)
	errNotRenewed  = fmt.Errorf("%w: its lease could not be renewed in time", lock.ErrLost)
	errLockClosed  = fmt.Errorf("%w: %w", lock.ErrLost, store.ErrClosed)
)

// A lease is the [engine.Hold] on Redis.
//
// The server counts a lease from when it runs a renewal, and the holder from before it
// sent that renewal, so the holder's ends first whatever the two clocks read. The holder
// gives up a third earlier still, by a timer that no stuck connection can hold up.
type lease struct {
	engine *Engine
	name   lockName
	ticket string
	slot   int
	token  int64

	expiry   atomic.Pointer[time.Time]
	held     context.Context // ends when the lock is lost or released
	lose     context.CancelCauseFunc
	released chan struct{}
}

func (h *lease) Slot() int         { return h.slot }
func (h *lease) Token() uint64     { return uint64(h.token) }
func (h *lease) Expiry() time.Time { return *h.expiry.Load() }

// timeLeft returns how much longer the holder may go on without a renewal.
func (h *lease) timeLeft() time.Duration { return time.Until(h.Expiry()) - h.engine.Lease/3 }

func (h *lease) extend(asked time.Time) {
	expiry := asked.Add(h.engine.Lease)
	h.expiry.Store(&expiry)
}

// startRenewing starts renewLoop for a lease whose last renewal was sent at asked.
func (h *lease) startRenewing(asked time.Time) error {
	h.extend(asked)
	h.held, h.lose = context.WithCancelCause(h.engine.Lifetime)
	h.released = make(chan struct{})
	if !h.engine.Spawn(h.renewLoop) {
		return store.ErrClosed
	}
	return nil
}

// renewLoop renews the lease until it is released or gone. It goes on after a loss, to keep
// the slot from others while its holder winds down.
func (h *lease) renewLoop() {
	e := h.engine
	expiryTimer := time.AfterFunc(h.timeLeft(), func() { h.lose(errNotRenewed) })
	defer expiryTimer.Stop()
	for pause := e.renewalInterval(); ; {
		select {
		case <-h.released:
			return
		case <-e.Lifetime.Done():
			_ = h.leave(false) // if that fails, the lease expires
			return
		case <-time.After(pause):
		}
		asked := time.Now()
		v, err := h.renew()
		if err != nil {
			pause = min(e.renewalInterval()/8, core.MaxBackoff)
			continue
		}
		if h.applyStatus(v); v.Status() == "gone" {
			return
		}
		h.extend(asked)
		expiryTimer.Reset(h.timeLeft())
		pause = e.renewalInterval() - time.Since(asked)
	}
}

// renew tries once, and gives up on a silent connection in time to try others.
func (h *lease) renew() (core.OpReply, error) {
	e := h.engine
	ctx, cancel := context.WithTimeout(e.Lifetime, e.renewalInterval())
	defer cancel()
	keys, args := e.command("renew", h.name, h.ticket)
	cmd, _ := e.SendScript(ctx, lockScript.Repeatable, keys, args)
	e.NoteFailure(cmd.Err())
	return cmd.Slice()
}

// applyStatus marks the lock as lost if a reply of lock.lua says that it is.
func (h *lease) applyStatus(v core.OpReply) {
	switch v.Status() {
	case "removed":
		h.lose(errSlotRemoved)
	case "gone":
		h.lose(errLeaseGone)
	}
}

// loss returns nil unless the lock is known to be lost.
func (h *lease) loss() error {
	if h.timeLeft() <= 0 { // the timer may not have fired yet, as after SIGCONT
		h.lose(errNotRenewed)
	}
	cause := context.Cause(h.held)
	if errors.Is(cause, context.Canceled) {
		return errLockClosed
	}
	return cause
}

func (h *lease) Verify(ctx context.Context) error {
	if err := h.loss(); err != nil {
		return err
	}
	ctx, cancel := core.WithCancelOn(ctx, h.held)
	defer cancel()
	v, err := h.engine.run(ctx, "verify", h.name, h.ticket)
	h.applyStatus(v)
	if loss := h.loss(); loss != nil {
		return loss
	}
	return err
}

// Watch queries Redis from a separate goroutine, so that a stuck connection cannot delay
// the report of an expired lease.
func (h *lease) Watch(ctx context.Context) error {
	e := h.engine
	watching, cancel := core.WithCancelOn(ctx, h.held)
	defer cancel()
	e.Spawn(func() {
		changes := e.Watch(e.Channel("lock", h.ticket))
		defer changes.Close()
		for more := true; more; more = changes.Wait(watching, e.Lease) == nil { // renewLoop polls already
			_ = h.Verify(watching)
		}
	})
	<-watching.Done()
	if err := h.loss(); err != nil {
		return err
	}
	return ctx.Err()
}

func (h *lease) Tether(context.Context) (*os.File, error) {
	return nil, fmt.Errorf("a lock on Redis has no tether: %w", errors.ErrUnsupported)
}

func (h *lease) Release(context.Context) error {
	h.lose(lock.ErrReleased)
	close(h.released)
	return h.engine.StartCleanup(func() error { return h.leave(false) }).WaitBriefly()
}

// leave gives up the ticket's slot or its place in line. With unsure, Redis also refuses
// an acquire of this ticket that is still on its way.
func (h *lease) leave(unsure bool) error {
	_, err := h.engine.run(h.engine.CleanupCtx, "leave", h.name, h.ticket, unsure)
	return err
}
