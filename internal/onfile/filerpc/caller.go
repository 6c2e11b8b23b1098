package filerpc

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// watchDelay is how long a call stays queued before its caller asks to be woken when a
// worker collects it. The caller must know its worker to notice that worker's death, but
// most calls end sooner, and are spared the extra wake-up.
const watchDelay = 20 * time.Millisecond

// errNotStored means that the call's row is missing: the transaction that sent the request
// did not commit.
var errNotStored = fmt.Errorf("%w: the request could not be stored", store.ErrBusy)

// filePending is the [engine.Pending] on a database file.
type filePending struct {
	engine      *Engine
	endpoint    string
	request     engine.Envelope
	pickup, ttl time.Duration

	key          callKey // zero until it is sent
	sent         time.Time
	withdrawn    atomic.Bool
	stopDropping func() // see dropWhenUnread; set by Send, if there is a ttl
}

// NewCall implements [engine.Calls].
func (e *Engine) NewCall(endpoint string, request engine.Envelope, config engine.CallConfig) engine.Pending {
	return &filePending{engine: e, endpoint: endpoint, request: request, pickup: config.Pickup, ttl: config.ResponseTTL}
}

func (p *filePending) isSent() bool { return p.key != callKey{} }

// age returns the time since the request was sent.
func (p *filePending) age() time.Duration { return p.engine.store.Now().Sub(p.sent) }

func (p *filePending) Send(ctx context.Context) error {
	err := p.stageAndSend(ctx)
	if err == nil && p.ttl != 0 {
		p.dropWhenUnread()
	}
	return err
}

func (p *filePending) stageAndSend(ctx context.Context) error {
	staged, err := p.engine.store.Stage(ctx, p.request.Payload)
	if err != nil {
		return err
	}
	defer staged.Release()
	return p.engine.store.Update(ctx, func(tx *store.Tx) error { return p.send(tx, staged) })
}

func (p *filePending) send(tx *store.Tx, staged *store.Pin) error {
	if err := p.engine.enter(); err != nil {
		return err
	}
	if err := tx.Admit(unstaged(p.request.Payload, staged) + len(p.request.Headers) + 2*len(p.endpoint)); err != nil {
		return err
	}
	p.key, p.sent = keyOf(tx.Self(), tx.NextID(1)), tx.Now()
	c := call{key: p.key, since: p.sent.UnixNano(), endpoint: []byte(p.endpoint), ttl: int64(p.ttl)}
	c.put(tx)
	envelope, body := split(tx, p.request, staged)
	tx.PutRow(requestsBucket, store.Row{Key: c.requestKey(), Value: request{tx.Self(), c.since + int64(p.pickup), envelope}.encode(), Body: body})
	tx.NotifyOne(requestEvent(p.endpoint))
	p.request = engine.Envelope{}
	return nil
}

func (p *filePending) Wait(ctx context.Context) (response engine.Envelope, err error) {
	s, collected := p.engine.store, false
	if p.stopDropping != nil {
		p.stopDropping()
	}
	var unread store.Body
	step := func(tx *store.Tx) error {
		if !p.isSent() {
			if err := p.send(tx, nil); err != nil {
				return err
			}
			return p.awaitWorker(tx, nil)
		}
		c, ok := getCall(tx, p.key)
		switch p.engine.dropIfUnread(tx, &c); {
		case p.engine.closed.Load():
			return store.ErrClosed
		case !ok && p.withdrawn.Load():
			return context.Canceled
		case !ok:
			return errNotStored
		case c.state == answered:
			if response, unread = joined(tx, c.response, c.body); unread.None() {
				tx.Delete(callsBucket, p.key[:])
			} else if c.ttl != 0 {
				c.ttl = 0
				c.put(tx)
			}
			return nil
		case c.state == dropped:
			return rpc.ErrResponseExpired
		case c.state == running && !tx.Alive(c.worker):
			return rpc.ErrWorkerDied
		case c.state == running:
			collected = true
			return tx.Wait(store.Wait{Event: p.key.event(), Owners: []store.Owner{c.worker}})
		case c.state == expired || p.age() >= p.pickup:
			return rpc.ErrNotCollected
		}
		return p.awaitWorker(tx, &c)
	}
	if store.NeedsBody(len(p.request.Payload), 1) && !p.isSent() { // it may have to be staged
		if err := p.stageAndSend(ctx); err != nil {
			return engine.Envelope{}, err
		}
	}
	err = s.Update(ctx, step)
	// ErrBusy means that a stopped process holds the write lock. That delays a call that has
	// been sent, but does not fail it.
	for errors.Is(err, store.ErrBusy) && !errors.Is(err, errNotStored) && p.isSent() && (collected || p.age() < p.pickup) {
		err = s.Update(ctx, step)
	}
	if err == nil && !unread.None() {
		response.Payload, err = p.readResponse(ctx, unread)
	}
	switch {
	case errors.Is(err, rpc.ErrWorkerDied): // the worker may have left part of a response body
		_ = p.engine.removeAbandoned(context.WithoutCancel(ctx))
	case err != nil && response.Stream != "":
		p.engine.RemoveStream(response.Stream)
	}
	return response, err
}

// readResponse reads a payload that is too large to read under the write lock, and then
// removes the call, whose row has kept the payload alive.
func (p *filePending) readResponse(ctx context.Context, body store.Body) ([]byte, error) {
	s := p.engine.store
	payload, err := s.ReadBody(ctx, body)
	for errors.Is(err, store.ErrBusy) {
		payload, err = s.ReadBody(ctx, body)
	}
	switch {
	case errors.Is(err, store.ErrBodyGone) && p.engine.closed.Load():
		return nil, store.ErrClosed
	case errors.Is(err, store.ErrBodyGone) && p.withdrawn.Load():
		return nil, context.Canceled
	case err != nil:
		return nil, err
	}
	_ = s.CleanUp(ctx, func(tx *store.Tx) error { // it goes on trying by itself
		tx.Delete(callsBucket, p.key[:])
		return nil
	})
	return payload, nil
}

// awaitWorker waits while the request is queued. c is nil if this transaction sent it.
func (p *filePending) awaitWorker(tx *store.Tx, c *call) error {
	timeout, delay := p.pickup, watchDelay
	if p.engine.store.Clock().Manual() { // a death must be noticed while the clock stands still
		delay = 0
	}
	switch {
	case c == nil || c.state == queued && p.age() < delay:
		timeout = min(timeout, delay)
	case c.state == queued:
		c.state = watched
		c.put(tx)
	}
	return tx.Wait(store.Wait{Event: p.key.event(), Until: p.sent.Add(timeout)})
}

func (p *filePending) Withdraw() (mayHaveRun bool) {
	if !p.isSent() {
		return false
	}
	if p.withdrawn.Store(true); p.stopDropping != nil {
		p.stopDropping()
	}
	var uncollected, hadBody atomic.Bool // the transaction may run in the background
	err := p.engine.store.CleanUpBriefly(func(tx *store.Tx) error {
		if c, ok := getCall(tx, p.key); ok {
			uncollected.Store(c.state.waiting() || c.state == expired)
			if drop(tx, c); c.response.Stream != "" {
				hadBody.Store(true)
				p.engine.scheduleRemoval()
			}
		}
		return nil
	})
	if err == nil && hadBody.Load() {
		_ = p.engine.removeAbandoned(context.Background())
	}
	return err != nil || !uncollected.Load()
}
