package filerpc

import (
	"context"
	"errors"
	"time"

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
	var claim *fileClaim
	var collected engine.Envelope
	prefix := store.AppendField(nil, endpoint)
	err := e.store.Update(ctx, func(tx *store.Tx) error {
		if err := e.enter(); err != nil {
			return err
		}
		for key, value := range tx.Scan(requestsBucket, prefix) {
			r, c, ok := parseRequest(tx, key, value)
			if !ok {
				return store.Corrupt("%s has the row %.60q, which belongs to no call", requestsBucket, key)
			}
			if e.take(tx, key, r, c) {
				claim, collected = &fileClaim{engine: e, key: c.key}, copied(r.Envelope)
				return nil
			}
		}
		if !wait {
			return nil
		}
		return tx.Wait(store.Wait{Event: requestEvent(endpoint)})
	})
	switch {
	case err != nil && claim != nil: // it may have committed all the same
		_ = e.store.CleanUpBriefly(claim.answer(engine.Failure(engine.Failed, err.Error()), ""))
	case err == nil && claim == nil:
		err = rpc.ErrNoRequest
	case err == nil:
		return claim, collected, nil
	}
	return nil, engine.Envelope{}, err
}

// take removes a request from its queue, and reports whether it is to be run.
func (e *Engine) take(tx *store.Tx, key []byte, r request, c call) bool {
	if !tx.Alive(r.caller) {
		e.removeDeadCaller(tx, r.caller)
		return false
	}
	inTime := time.Now().UnixNano() < r.deadline
	if c.state == watched || !inTime {
		tx.Notify(c.key.event())
	}
	if c.state = expired; inTime {
		c.state, c.worker = running, tx.Self()
	}
	tx.Delete(requestsBucket, key)
	c.put(tx)
	return inTime
}

// awaited returns the call, if its caller still waits for this worker.
func (cl *fileClaim) awaited(tx *store.Tx) (call, bool) {
	c, ok := getCall(tx, cl.key)
	if caller := cl.key.caller(); ok && !tx.Alive(caller) {
		cl.engine.removeDeadCaller(tx, caller)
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
func (cl *fileClaim) answer(response engine.Envelope, body string) func(*store.Tx) error {
	return func(tx *store.Tx) error {
		c, awaited := cl.awaited(tx)
		if awaited {
			c.state, c.response = answered, response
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
			s.put(tx)
			cl.engine.scheduleRemoval(tx)
		}
		return nil
	}
}

func (cl *fileClaim) Respond(ctx context.Context, response engine.Envelope) error {
	s := cl.engine.store
	err := s.Add(ctx, len(response.Payload), cl.answer(response, response.Stream))
	switch {
	case err == nil:
	case errors.Is(err, store.ErrBusy) || errors.Is(err, ctx.Err()):
		err = s.CleanUpBriefly(cl.answer(copied(response), response.Stream))
	default: // a full disk, for example, may still have room for a short error response
		_ = s.CleanUpBriefly(cl.answer(engine.Failure(engine.Failed, "send the response: "+err.Error()), response.Stream))
	}
	if response.Stream != "" && (errors.Is(err, store.ErrClosed) || errors.Is(err, store.ErrLost)) {
		cl.engine.RemoveStream(response.Stream)
	}
	return err
}
