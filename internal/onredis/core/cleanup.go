package core

import (
	"context"
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
)

// cleanupWait is how long WaitBriefly waits.
const cleanupWait = 2 * time.Second

// BeginCall makes Close wait until endCall is called, so that a call which Close
// interrupts can still clean up.
func (c *Server) BeginCall(ctx context.Context) (endCall func(), err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.Check(ctx); err != nil {
		return nil, err
	}
	c.tasks.Add(1)
	return c.tasks.Done, nil
}

// A CleanupTask is a cleanup that continues whether or not anyone waits for it.
type CleanupTask struct {
	Done chan struct{} // closed when the task has ended
	Err  error         // set before Done is closed
}

// StartCleanup runs job in the background, or synchronously if the DB is closing. job
// should make its calls under CleanupCtx.
func (c *Server) StartCleanup(job func() error) *CleanupTask {
	e := &CleanupTask{Done: make(chan struct{})}
	run := func() {
		defer close(e.Done)
		e.Err = job()
	}
	if !c.Spawn(run) {
		run()
	}
	return e
}

// WaitBriefly returns the task's result, or [ErrUnavailable] after cleanupWait.
func (e *CleanupTask) WaitBriefly() error {
	select {
	case <-e.Done:
		return e.Err
	case <-time.After(cleanupWait):
		return fmt.Errorf("%w: no answer within %v; still trying in the background", ErrUnavailable, cleanupWait)
	}
}

// OrClosed replaces a non-nil err with ErrClosed if the DB is closing.
func (c *Server) OrClosed(err error) error {
	if err != nil && c.Lifetime.Err() != nil {
		return store.ErrClosed
	}
	return err
}

// WithCancelOn returns a child of ctx that also ends with other.
func WithCancelOn(ctx, other context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(other, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}
