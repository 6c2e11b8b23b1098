// Package redisqueue is bounded queues on Redis. It lays out its keys as the open protocol named
// "pressure" does, so other clients of that protocol can share a queue. Every operation is a function
// in queue.lua.
package redisqueue

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/queue"
)

const (
	// Other pressure clients send no notifications, so a waiter also polls, at intervals
	// that double from minPollInterval to maxPollInterval.
	minPollInterval = time.Millisecond
	maxPollInterval = 100 * time.Millisecond
	// roleWait is how long a non-blocking call waits for another client to return the token
	// of the producer's or the consumer's role.
	roleWait = time.Second

	// maxBatch limits the items of one Get or Reserve, so that its script does not stall
	// Redis.
	maxBatch = 10_000
	// A Put that waits for room sends at most so many items and bytes with each poll.
	pollItems, pollBytes = 16, 4 << 10
)

//go:embed queue.lua
var queueLua string

var queueScript = core.NewOpsScript(queueLua)

var (
	errRoleTaken      = errors.New("another client has not handed back its token")
	errOpen           = errors.New("the queue is still open")
	errMalformedBound = errors.New("the queue's :bound key does not hold a whole number")
)

// queueErrors are the statuses of queue.lua that are errors.
var queueErrors = map[string]error{
	"missing": queue.ErrNotFound, "deleted": queue.ErrDeleted, "exists": queue.ErrExists, "closed": queue.ErrClosed,
	"full": queue.ErrFull, "empty": queue.ErrEmpty, "unheld": queue.ErrNotHeld,
	"busy": errRoleTaken, "malformed": errMalformedBound,
}

// Engine implements [engine.Queues].
type Engine struct {
	*core.Server
	space    queueSpace
	reserved *core.Reservations
}

// New returns the engine on a server.
func New(c *core.Server) *Engine {
	return &Engine{Server: c, space: queueSpace(c.QueuePrefix), reserved: core.NewReservations(c)}
}

// arguments returns all the arguments of an operation of queue.lua.
func (e *Engine) arguments(op string, ref *engine.QueueRef, own []any) []any {
	return append([]any{
		op, ref.ID, e.space.channel("items", ref.Name), e.space.channel("room", ref.Name), store.ClientName(), e.Lease.Milliseconds(),
	}, own...)
}

// run runs an operation of queue.lua, and binds ref to the queue's id.
func (e *Engine) run(ctx context.Context, op string, ref *engine.QueueRef, args ...any) (core.OpReply, error) {
	if err := e.Limits.CheckName(ref.Name); err != nil {
		return nil, err
	}
	v, err := queueScript.Run(ctx, e.Server, op == "info" || op == "peek" || op == "sweep", e.space.keys(ref.Name), e.arguments(op, ref, args))
	if err != nil {
		return nil, err
	}
	if ref.ID == 0 {
		ref.ID = uint64(v.Number(1))
	}
	return v, queueErrors[v.Status()]
}

// retryBlocked repeats try while another client holds a role's token, or while try fails
// with the error blocked. Without wait it retries only for the token, and only for
// roleWait. try reports whether it made progress, which resets the poll interval.
func (e *Engine) retryBlocked(ctx context.Context, event, name string, blocked error, wait bool, try func() (bool, error)) error {
	w := e.Watch(e.space.channel(event, name))
	defer w.Close()
	began := time.Now()
	for pause := minPollInterval; ; pause = min(2*pause, maxPollInterval) {
		further, err := try()
		switch taken := errors.Is(err, errRoleTaken); {
		case taken && !wait && time.Since(began) > roleWait:
			return fmt.Errorf("%w for now: %w", blocked, err)
		case !taken && (!wait || !errors.Is(err, blocked)):
			return err
		case further:
			pause = minPollInterval
		}
		if err := w.Wait(ctx, pause); err != nil {
			return err
		}
	}
}

// administer runs an operation that waits only for the tokens of roles.
func (e *Engine) administer(ctx context.Context, op string, ref *engine.QueueRef, args ...any) error {
	return e.retryBlocked(ctx, "room", ref.Name, errRoleTaken, true, func() (bool, error) {
		_, err := e.run(ctx, op, ref, args...)
		return false, err
	})
}

// Create makes a queue.
func (e *Engine) Create(ctx context.Context, name string, bound int) error {
	if err := checkNewQueueName(name); err != nil {
		return err
	}
	return e.administer(ctx, "create", &engine.QueueRef{Name: name}, bound)
}

// Put appends items, and returns how many went in.
func (e *Engine) Put(ctx context.Context, ref *engine.QueueRef, items [][]byte, wait bool) (done int, err error) {
	if _, err := e.Limits.CheckItems(items); err != nil {
		return 0, err
	}
	offer := len(items)
	err = e.retryBlocked(ctx, "room", ref.Name, queue.ErrFull, wait, func() (bool, error) {
		for before := done; ; {
			args := append(make([]any, 0, 1+offer), len(items)-done)
			for _, item := range items[done : done+offer] {
				args = append(args, item)
			}
			v, err := e.run(ctx, "put", ref, args...)
			if done += int(v.Number(2)); v.Status() != "more" {
				if wait {
					offer = pollOffer(items[done:])
				}
				return done > before, err
			}
			offer = int(v.Number(3))
		}
	})
	return done, err
}

// pollOffer returns how many items to send with a poll: all, if they are cheap to send in
// vain, and otherwise none until there is room.
func pollOffer(items [][]byte) int {
	size := 0
	for i, item := range items {
		if size += len(item); i == pollItems || size > pollBytes {
			return 0
		}
	}
	return len(items)
}

func (e *Engine) take(ctx context.Context, op string, ref *engine.QueueRef, most int, wait bool) (items [][]byte, token uint64, err error) {
	var v core.OpReply
	err = e.retryBlocked(ctx, "items", ref.Name, queue.ErrEmpty, wait, func() (_ bool, err error) {
		v, err = e.run(ctx, op, ref, min(most, maxBatch))
		return false, err
	})
	for i := 3; i < len(v); i++ {
		items = append(items, []byte(v.Text(i)))
	}
	return items, uint64(v.Number(2)), err
}

// Get removes up to most items.
func (e *Engine) Get(ctx context.Context, ref *engine.QueueRef, most int, wait bool) ([][]byte, error) {
	items, _, err := e.take(ctx, "get", ref, most, wait)
	return items, err
}

func (e *Engine) reservation(name string, token uint64) core.Reservation {
	return core.Reservation{Leases: e.space.own("leases", name), Ticket: strconv.FormatUint(token, 10)}
}

// Reserve takes up to most items under a lease, and returns them with a token for Settle.
func (e *Engine) Reserve(ctx context.Context, ref *engine.QueueRef, most int, wait bool) ([][]byte, uint64, error) {
	endCall, err := e.BeginCall(ctx)
	if err != nil {
		return nil, 0, err
	}
	defer endCall()
	items, token, err := e.take(ctx, "reserve", ref, most, wait)
	if name := ref.Name; err == nil {
		err = e.reserved.Add(e.reservation(name, token), func() { _, _ = e.Info(e.CleanupCtx, &engine.QueueRef{Name: name}) })
	}
	return items, token, err
}

// Settle confirms the first n items of a reservation, and releases the rest.
func (e *Engine) Settle(ctx context.Context, ref *engine.QueueRef, token uint64, n int) error {
	_, err := e.run(ctx, "settle", ref, token, n)
	e.reserved.AfterSettle(e.reservation(ref.Name, token))
	return err
}

// Close closes a queue to producers.
func (e *Engine) Close(ctx context.Context, ref *engine.QueueRef) error {
	return e.administer(ctx, "close", ref)
}

// WaitClosed waits until a queue is closed.
func (e *Engine) WaitClosed(ctx context.Context, ref *engine.QueueRef) error {
	return e.retryBlocked(ctx, "room", ref.Name, errOpen, true, func() (bool, error) {
		info, err := e.Info(ctx, ref)
		if err == nil && !info.Closed {
			err = errOpen
		}
		return false, err
	})
}

// Peek returns the items at the front, and leaves them there.
func (e *Engine) Peek(ctx context.Context, ref *engine.QueueRef, most int) (items [][]byte, err error) {
	v, err := e.run(ctx, "peek", ref, most)
	for i := 2; i < len(v); i++ {
		items = append(items, []byte(v.Text(i)))
	}
	return items, err
}

// Delete removes a queue and its items.
func (e *Engine) Delete(ctx context.Context, ref *engine.QueueRef) error {
	if _, err := e.run(ctx, "delete", ref); !errors.Is(err, errRoleTaken) {
		return err
	}
	// The queue is gone, but its other keys stay until the clients that it has woken
	// hand back their tokens.
	name := ref.Name
	sweep := e.StartCleanup(func() error { return e.administer(e.CleanupCtx, "sweep", &engine.QueueRef{Name: name}) })
	select {
	case <-sweep.Done:
		return sweep.Err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Info describes a queue.
func (e *Engine) Info(ctx context.Context, ref *engine.QueueRef) (engine.QueueInfo, error) {
	v, err := e.run(ctx, "info", ref)
	if err != nil {
		return engine.QueueInfo{}, err
	}
	return engine.QueueInfo{
		Name: ref.Name, Bound: int(v.Number(2)), Len: int(v.Number(3)), Reserved: int(v.Number(4)), Closed: v.Number(5) == 1,
		ProducedMessages: uint64(v.Number(6)), ProducedBytes: uint64(v.Number(7)),
		ConsumedMessages: uint64(v.Number(8)), ConsumedBytes: uint64(v.Number(9)),
		Producer: v.Text(10), Consumer: v.Text(11),
	}, nil
}

// List describes every queue, by name.
func (e *Engine) List(ctx context.Context) ([]engine.QueueInfo, error) {
	names, err := e.names(ctx)
	if err != nil {
		return nil, err
	}
	infos := []engine.QueueInfo{}
	for _, name := range names {
		switch info, err := e.Info(ctx, &engine.QueueRef{Name: name}); {
		case err == nil:
			infos = append(infos, info)
		case errors.Is(err, queue.ErrNotFound), errors.Is(err, errMalformedBound), errors.Is(err, store.ErrNameTooLong):
			// Deleted meanwhile, or not a queue that this handle can use.
		default:
			return nil, err
		}
	}
	return infos, nil
}
