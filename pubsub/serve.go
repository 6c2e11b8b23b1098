package pubsub

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// A Handler does the job that a message stands for. Its result decides what becomes of the message:
//
//   - nil acknowledges it.
//   - An error, or a panic, is a failed attempt. The message is delivered again after a backoff,
//     or parked (made a dead letter) if that was its last attempt.
//   - An error marked by [Permanent] parks it at once.
//
// A handler may also settle the message itself, for instance inside an rlite.Batch, and its result
// then changes nothing.
//
// ctx has the values of Serve's context. It ends with the cause [ErrDrainTimeout] at that timeout,
// and with [ErrNotHeld] if the message's deadline could not be extended in time.
type Handler func(ctx context.Context, job Delivery) error

// Serve joins the subscription and runs handler for each message, until ctx ends. It then drains: it
// takes no more, waits for the handlers that are running, settles their messages and returns nil. A
// handler that the shutdown interrupts does not use up an attempt. If the database fails, Serve
// drains too, and returns the error; one that is only busy is waited for.
//
// The options are those of [Durable.Join], and [WithConcurrency], [WithBackoff], [WithDrainTimeout]
// and [WithReady]. With [WithAckDeadline], Serve extends the deadline for as long as the handler runs.
//
// A subscription that Serve creates has the policy [Refuse] unless an option says otherwise, because
// a job must not be dropped. Create and Join default to [DropOldest], so that a forgotten reader of
// events cannot stop their publishers.
func (d *Durable) Serve(ctx context.Context, handler Handler, options ...DurableOption) error {
	config, err := configureServe(options)
	if err != nil {
		return d.wrap(err)
	} else if handler == nil {
		return d.wrap(errors.New("the handler is nil"))
	}
	defaults := []DurableOption{{refuseByDefault: true}, WithMaxUnacked(DefaultMaxUnacked + config.concurrency)}
	if d.state().ManualClock { // extensions cannot keep up with a clock that jumps, so the jobs get no deadline
		options = append(slices.Clip(options), DurableOption{member: func(c *engine.MemberConfig) error {
			c.AckDeadline = 0
			return nil
		}})
	}
	member, err := d.join(ctx, append(defaults, options...))
	for errors.Is(err, store.ErrBusy) && ctx.Err() == nil {
		member, err = d.join(ctx, append(defaults, options...))
	}
	if err != nil && ctx.Err() != nil {
		return nil
	} else if err != nil {
		return err
	}
	if config.ready != nil {
		defer member.Close() // in case ready panics
		config.ready()
	}
	s := &server{serveConfig: config, member: member, handler: handler, logger: d.state().Logger.With("subscription", d.Name())}
	s.wake.L = &s.mu
	s.taking, s.stop = context.WithCancel(ctx)
	defer s.stop()
	s.settling = context.WithoutCancel(ctx)
	var abort context.CancelCauseFunc
	s.handling, abort = context.WithCancelCause(s.settling)
	defer abort(nil)

	s.mu.Lock()
	s.wakeWorker()
	s.mu.Unlock()
	<-s.taking.Done()
	if config.drain > 0 {
		defer time.AfterFunc(config.drain, func() { abort(ErrDrainTimeout) }).Stop()
	}
	s.mu.Lock()
	s.wake.Broadcast()
	s.mu.Unlock()
	s.workers.Wait()
	return cmp.Or(s.err, d.wrap(member.Close()))
}

// A server is the state of one Serve. Each of its worker goroutines does whichever task is pending:
// run a job, acknowledge all the jobs that have succeeded, or take more jobs. So quick jobs share their
// transactions, and a lone worker hands nothing from one goroutine to another.
//
// A job counts toward the concurrency until it is settled. So a death repeats no more jobs than the
// concurrency, and that many workers are enough for all the pending tasks.
type server struct {
	serveConfig
	member                     *Member
	handler                    Handler
	logger                     *slog.Logger
	taking, handling, settling context.Context
	stop                       context.CancelFunc // ends taking
	workers                    sync.WaitGroup

	mu        sync.Mutex        // guards the fields below
	wake      sync.Cond         // for idle workers
	unstarted []engine.Delivery // taken, and waiting for a worker
	succeeded []engine.Receipt  // waiting to be acknowledged
	held      int               // jobs taken and not yet settled
	started   int               // workers
	idle      int               // workers that wait for wake
	waking    bool              // a worker has been woken or started, and has not looked for a task yet
	isTaking  bool
	isAcking  bool
	err       error // the first failure of the database
}

func (s *server) canAck() bool { return len(s.succeeded) > 0 && !s.isAcking }

func (s *server) canTake() bool {
	return s.held < s.concurrency && !s.isTaking && s.taking.Err() == nil
}

// wakeWorker wakes or starts one more worker if a task is pending. That worker wakes the next.
func (s *server) wakeWorker() {
	switch {
	case s.waking || len(s.unstarted) == 0 && !s.canAck() && !s.canTake():
	case s.idle > 0:
		s.waking = true
		s.wake.Signal()
	case s.started < s.concurrency:
		s.waking, s.started = true, s.started+1
		s.workers.Go(s.work)
	}
}

// unlock releases mu for a worker that may be busy for long, and leaves the other tasks to another worker.
func (s *server) unlock() {
	s.wakeWorker()
	s.mu.Unlock()
}

func (s *server) work() {
	s.mu.Lock()
	s.waking = false
	for {
		switch {
		case len(s.unstarted) > 0:
			s.runNext()
		case s.canAck():
			s.acknowledge()
		case s.canTake():
			s.take()
		case s.taking.Err() != nil:
			s.started--
			s.mu.Unlock()
			return
		default:
			s.idle++
			s.wake.Wait()
			s.idle, s.waking = s.idle-1, false
		}
	}
}

// take waits for jobs. Like the other tasks, it is called with mu held, and releases that meanwhile.
func (s *server) take() {
	room := s.concurrency - s.held
	s.isTaking = true
	s.unlock()
	batch, err := s.member.take(s.taking, room, true)
	if errors.Is(err, ErrDropped) {
		s.logger.Warn("rlite: jobs were dropped", "error", err)
	} else if err != nil && s.taking.Err() == nil && !errors.Is(err, store.ErrBusy) {
		s.fail(err)
	}
	s.mu.Lock()
	if s.isTaking, s.held = false, s.held+len(batch); len(s.unstarted) == 0 {
		s.unstarted = batch
	} else {
		s.unstarted = append(s.unstarted, batch...)
	}
}

// runNext runs the oldest job that has not been started.
func (s *server) runNext() {
	next := s.unstarted[0]
	s.unstarted[0], s.unstarted = engine.Delivery{}, s.unstarted[1:]
	s.unlock()
	exited := true
	defer func() {
		if exited { // the handler has called runtime.Goexit, so another goroutine takes this one's place
			s.mu.Lock()
			s.held--
			s.mu.Unlock()
			s.workers.Go(s.work)
		}
	}()
	succeeded := s.run(next)
	exited = false
	if s.mu.Lock(); succeeded {
		s.succeeded = append(s.succeeded, engine.Receipt{ID: next.ID, Attempt: next.Attempt})
	} else {
		s.held--
	}
}

// acknowledge acknowledges the jobs that have succeeded.
func (s *server) acknowledge() {
	receipts := s.succeeded
	s.succeeded, s.isAcking = nil, true
	s.unlock()
	// An engine is quickest with messages in the order in which it delivered them.
	slices.SortFunc(receipts, func(a, b engine.Receipt) int { return cmp.Compare(a.ID, b.ID) })
	if late := s.settle(receipts, engine.Verdict{Kind: engine.VerdictAck}); late > 0 {
		s.logger.Warn("rlite: jobs succeeded after the member had lost them, and may run again", "jobs", late)
	}
	s.mu.Lock()
	s.isAcking, s.held = false, s.held-len(receipts)
}

// settle applies a verdict, and returns how many of the jobs the member no longer held. It waits for
// a busy database until Serve is told to stop.
func (s *server) settle(receipts []engine.Receipt, verdict engine.Verdict) (late int) {
	for {
		stopping := s.taking.Err() != nil
		late, err := s.member.named.Engine.Settle(s.settling, receipts, verdict)
		if err == nil {
			return late
		} else if stopping || !errors.Is(err, store.ErrBusy) {
			s.fail(s.member.named.Wrap(err))
			return 0
		}
	}
}

// fail makes Serve drain, and return err.
func (s *server) fail(err error) {
	s.mu.Lock()
	s.err = cmp.Or(s.err, err)
	s.mu.Unlock()
	s.stop()
}
