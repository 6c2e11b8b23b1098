package filerpc

import (
	"context"
	"errors"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// fileClaim is the [engine.Claim] on a database file.
type fileClaim struct {
	engine *Engine
	key    callKey
}

// Collect implements [engine.Calls].
func (e *Engine) Collect(ctx context.Context, endpoint string, wait bool) (engine.Claim, engine.Envelope, error) {
	for {
		claim, collected, err := e.collect(ctx, endpoint, wait)
		if !errors.Is(err, store.ErrBodyGone) { // or else the call ended while its request was read
			return claim, collected, err
		}
	}
}

func (e *Engine) collect(ctx context.Context, endpoint string, wait bool) (engine.Claim, engine.Envelope, error) {
	var claim *fileClaim
	var unread store.Body
	var collected engine.Envelope
	prefix := store.AppendField(nil, endpoint)
	err := e.store.Update(ctx, func(tx *store.Tx) error {
		if err := e.enter(); err != nil {
			return err
		}
		taken := false
		for row := range tx.Rows(requestsBucket, prefix, prefix) {
			if taken { // one is left for another worker
				tx.NotifyOne(requestEvent(endpoint))
				break
			}
			r, c, ok := parseRequest(tx, row.Key, row.Value)
			if !ok {
				return store.Corrupt("%s has the row %.60q, which belongs to no call", requestsBucket, row.Key)
			}
			if tx.ReserveIsLow() && tx.Alive(r.caller) && !tx.MayHold(unreadKiB(tx, r.caller)) {
				if err := tx.Admit(0); err != nil {
					return err
				}
			}
			if taken = e.take(tx, row, r, c); taken {
				claim = &fileClaim{engine: e, key: c.key}
				collected, unread = joined(tx, r.Envelope, row.Body)
			} else if tx.OverBudget() {
				return tx.Continue()
			}
		}
		if taken || !wait {
			return nil
		}
		return tx.Wait(store.Wait{Event: requestEvent(endpoint)})
	})
	if err == nil && !unread.None() { // the request is this worker's now, whatever becomes of ctx
		collected.Payload, err = e.store.ReadBody(context.WithoutCancel(ctx), unread)
		for errors.Is(err, store.ErrBusy) && ctx.Err() == nil {
			collected.Payload, err = e.store.ReadBody(context.WithoutCancel(ctx), unread)
		}
	}
	switch {
	case err != nil && claim != nil: // it may have committed all the same
		_ = e.store.CleanUpBriefly(claim.answer(engine.Failure(engine.Failed, err.Error()), nil, ""))
	case err == nil && claim == nil:
		err = rpc.ErrNoRequest
	case err == nil:
		return claim, collected, nil
	}
	return nil, engine.Envelope{}, err
}

// unreadKiB returns about how much room the responses take that a caller has not read. It looks
// only at the caller's oldest calls, which are the first to be answered.
func unreadKiB(tx *store.Tx, caller store.Owner) (size uint64) {
	left := 256
	for key, value := range tx.Scan(callsBucket, callerPrefix(caller)) {
		if len(key) == len(callKey{}) {
			if c, ok := parseCall(callKey(key), value); ok && c.state == answered {
				size += 1 + uint64(len(value))>>10
			}
		}
		if left--; left == 0 {
			break
		}
	}
	return size
}

// take removes a request from its queue, and reports whether it is to be run.
func (e *Engine) take(tx *store.Tx, row store.Row, r request, c call) bool {
	if !tx.Alive(r.caller) {
		e.removeDeadCaller(tx, c)
		return false
	}
	inTime := tx.Now().UnixNano() < r.deadline
	if c.state == watched || !inTime {
		tx.Notify(c.key.event())
	}
	if c.state = expired; inTime {
		c.state, c.worker, c.body = running, tx.Self(), row.Body
	}
	tx.Delete(requestsBucket, row.Key)
	c.put(tx)
	return inTime
}

// awaited returns the call, if its caller still waits for this worker.
func (cl *fileClaim) awaited(tx *store.Tx) (call, bool) {
	c, ok := getCall(tx, cl.key)
	if ok && !tx.Alive(cl.key.caller()) {
		cl.engine.removeDeadCaller(tx, c)
		return c, false
	}
	return c, ok && c.state == running && c.worker == tx.Self()
}

func (cl *fileClaim) Watch(ctx context.Context) error {
	for {
		err := cl.engine.store.View(ctx, func(tx *store.Tx) error {
			if cl.engine.closed.Load() {
				return store.ErrClosed
			}
			if _, ok := cl.awaited(tx); !ok {
				return nil
			}
			return tx.Wait(store.Wait{Event: cl.key.event(), Owners: []store.Owner{cl.key.caller()}})
		})
		if err == nil {
			return rpc.ErrCallerGone
		}
		if !errors.Is(err, store.ErrBusy) {
			return err
		}
	}
}

// answer returns the transaction that responds. body is a stream of this worker's,
// which goes to the caller if the response names it, and otherwise is removed.
func (cl *fileClaim) answer(response engine.Envelope, staged *store.Pin, body string) func(*store.Tx) error {
	return func(tx *store.Tx) error {
		c, awaited := cl.awaited(tx)
		if awaited {
			if c.state = answered; c.ttl != 0 {
				c.ttl += tx.Now().UnixNano()
			}
			c.response, c.body = split(tx, response, staged)
			c.put(tx)
			tx.Notify(cl.key.event())
		}
		if body == "" {
			return nil
		}
		// Only a stream that is still this worker's: an earlier try may have committed.
		if s, ok := parseStream([]byte(body), tx.Get(streamsBucket, []byte(body))); ok && s.owner == tx.Self() {
			if s.owner = noOwner; c.response.Stream == body {
				s.owner = cl.key.caller()
			}
			if s.put(tx); s.owner == noOwner || !awaited {
				cl.engine.scheduleRemoval()
			}
		}
		return nil
	}
}

// smallResponse is the largest response that can be sent on a full disk, so that workers can
// go on with the requests that are queued.
const smallResponse = 4 << 10

// send stores a response. A large one is written even if ctx has ended.
func (cl *fileClaim) send(ctx context.Context, response engine.Envelope) error {
	s := cl.engine.store
	if len(response.Payload)+len(response.Headers) <= smallResponse {
		return s.Update(ctx, cl.answer(response, nil, response.Stream))
	}
	if store.NeedsBody(len(response.Payload), 1) {
		ctx = context.WithoutCancel(ctx)
	}
	staged, err := s.Stage(ctx, response.Payload)
	if err != nil {
		return err
	}
	defer staged.Release()
	return s.Add(ctx, unstaged(response.Payload, staged)+len(response.Headers), cl.answer(response, staged, response.Stream))
}

// fail tells the caller why a response could not be stored.
func (cl *fileClaim) fail(cause error, stream string) {
	_ = cl.engine.store.CleanUpBriefly(cl.answer(engine.Failure(engine.Failed, "send the response: "+cause.Error()), nil, stream))
}

// sendLater goes on trying to store a large response, in the background.
func (cl *fileClaim) sendLater(response engine.Envelope) {
	cl.engine.store.Go(func(ctx context.Context) {
		err := cl.send(ctx, response)
		for errors.Is(err, store.ErrBusy) && ctx.Err() == nil {
			err = cl.send(ctx, response)
		}
		if err != nil {
			cl.fail(err, response.Stream)
		}
	})
}

func (cl *fileClaim) Respond(ctx context.Context, response engine.Envelope) error {
	err := cl.send(ctx, response)
	switch {
	case err == nil:
	case !errors.Is(err, store.ErrBusy) && !errors.Is(err, ctx.Err()):
		cl.fail(err, response.Stream) // a full disk, for example, still has room for that
	case store.NeedsBody(len(response.Payload), 1):
		cl.sendLater(copied(response))
	default:
		err = cl.engine.store.CleanUpBriefly(cl.answer(copied(response), nil, response.Stream))
	}
	if response.Stream != "" && (errors.Is(err, store.ErrClosed) || errors.Is(err, store.ErrLost)) {
		cl.engine.RemoveStream(response.Stream)
	}
	return err
}
