package redis

import (
	"context"
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
)

// cleanupWait is how long a caller stays for a clean-up.
const cleanupWait = 2 * time.Second

// beginCall makes Close wait until leave is called, so that a call which Close interrupts
// can still clean up.
func (c *core) beginCall(ctx context.Context) (endCall func(), err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.check(ctx); err != nil {
		return nil, err
	}
	c.tasks.Add(1)
	return c.tasks.Done, nil
}

// An cleanupTask is a clean-up that goes on whether or not anyone waits for it.
type cleanupTask struct {
	done chan struct{}
	err  error // set when done is closed
}

// startCleanup runs job in the background, or there and then if the DB is closing.
// job is to use c.cleanup.
func (c *core) startCleanup(job func() error) *cleanupTask {
	e := &cleanupTask{done: make(chan struct{})}
	run := func() {
		defer close(e.done)
		e.err = job()
	}
	if !c.spawn(run) {
		run()
	}
	return e
}

// waitBriefly returns the errand's result, unless that takes longer than cleanupWait.
func (e *cleanupTask) waitBriefly() error {
	select {
	case <-e.done:
		return e.err
	case <-time.After(cleanupWait):
		return fmt.Errorf("%w: no answer within %v; still trying in the background", ErrUnavailable, cleanupWait)
	}
}

// orClosed prefers ErrClosed to the errors that closing causes.
func (c *core) orClosed(err error) error {
	if err != nil && c.lifetime.Err() != nil {
		return store.ErrClosed
	}
	return err
}

// withCancelOn returns a child of ctx that also ends with other.
func withCancelOn(ctx, other context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(other, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}
