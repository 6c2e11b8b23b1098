package rpc

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// A Handler answers one request. Its error, or its panic, reaches the caller as a
// [HandlerError]. ctx is as [Request.Context] describes, with the values of Serve's
// context. It lasts, as does the request's body, until the response's body is stored.
type Handler func(ctx context.Context, request Content) (Message, error)

// Serve collects the endpoint's requests and runs handler for each, until ctx ends.
// It then drains: it collects no more, waits for the handlers that are running, sends
// their responses and returns nil. If the database fails it drains too, and returns
// the error; one that is only busy, or whose disk is full, is waited for.
func (e *Endpoint) Serve(ctx context.Context, handler Handler, options ...ServeOption) error {
	config, err := configureServe(options)
	if err != nil {
		return e.wrap(err)
	}
	if err := e.state().Engine.Limits().CheckName(e.state().Name); err != nil {
		return e.wrap(err)
	}
	if handler == nil {
		return e.wrap(errors.New("the handler is nil"))
	}
	remove, err := e.state().Engine.AddWorker(ctx, e.state().Name, config.concurrency)
	for errors.Is(err, store.ErrBusy) {
		remove, err = e.state().Engine.AddWorker(ctx, e.state().Name, config.concurrency)
	}
	if err != nil && ctx.Err() != nil {
		return nil
	} else if err != nil {
		return e.wrap(err)
	}
	if remove = sync.OnceFunc(remove); config.ready != nil {
		defer remove() // in case ready panics
		config.ready()
	}
	s := &server{endpoint: e, handler: handler, spare: config.concurrency}
	s.collecting, s.stop = context.WithCancel(ctx)
	defer s.stop()
	var abort context.CancelCauseFunc
	s.handling, abort = context.WithCancelCause(context.WithoutCancel(ctx))
	defer abort(nil)

	s.collectMu.Lock()
	s.startWorker()
	s.collectMu.Unlock()
	<-s.collecting.Done()
	if config.drain > 0 {
		defer time.AfterFunc(config.drain, func() { abort(ErrDrainTimeout) }).Stop()
	}
	remove()
	s.workers.Wait()
	return s.err
}

// A server is one Serve. Its workers take turns to collect, and each handles what it
// has collected, so no request waits for a goroutine to be woken.
type server struct {
	endpoint             *Endpoint
	handler              Handler
	collecting, handling context.Context
	stop                 context.CancelFunc
	workers              sync.WaitGroup
	idle                 atomic.Int32 // workers that hold collectMu or wait for it

	collectMu sync.Mutex // held while collecting; guards the fields below
	spare     int        // how many more workers there may be
	err       error
}

// startWorker starts a worker. The caller holds collectMu.
func (s *server) startWorker() {
	s.spare--
	s.idle.Add(1)
	s.workers.Go(s.work)
}

func (s *server) work() {
	for r := s.next(); r != nil; r = s.next() {
		s.handle(r)
		s.idle.Add(1)
	}
}

// diskFullPause is how long Serve waits to collect again when the disk is too full for that.
const diskFullPause = 100 * time.Millisecond

// next returns nil when it is time to stop.
func (s *server) next() *Request {
	s.collectMu.Lock()
	defer s.collectMu.Unlock()
	for s.collecting.Err() == nil {
		r, err := s.endpoint.collect(s.collecting, s.handling, true)
		switch {
		case err == nil:
			if s.idle.Add(-1) == 0 && s.spare > 0 {
				s.startWorker()
			}
			return r
		case store.IsDiskFull(err): // a caller has yet to read its responses
			select {
			case <-s.collecting.Done():
			case <-time.After(diskFullPause):
			}
		case s.collecting.Err() == nil && !errors.Is(err, store.ErrBusy):
			s.err = err
			s.stop()
		}
	}
	return nil
}

func (s *server) handle(r *Request) {
	logger, returned := s.endpoint.state().Engine.Logger(), false
	defer func() {
		if returned {
			return
		}
		value := recover()
		if value == nil { // this goroutine is ending, so another takes its place
			value = "runtime.Goexit"
			s.idle.Add(1)
			defer s.workers.Go(s.work)
		}
		logger.Error("rlite: a handler panicked", "endpoint", s.endpoint.state().Name, "panic", value, "stack", string(debug.Stack()))
		_ = r.finish(s.handling, engine.Failure(engine.Panicked, fmt.Sprint(value)))
	}()
	response, err := s.handler(&r.ctx, r.Content)
	if err != nil {
		response.closeBody()
		err = r.Fail(s.handling, err)
	} else {
		err = r.Respond(s.handling, response)
	}
	returned = true
	if err != nil && !errors.Is(err, store.ErrClosed) {
		logger.Warn("rlite: a response could not be sent", "error", err)
	}
}
