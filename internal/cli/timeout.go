package cli

import (
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
)

// A waitLimit holds --timeout and --no-wait, which every command that waits has.
type waitLimit struct {
	timeout time.Duration // 0 for none
	noWait  bool
}

// addFlags adds the two flags to cmd, with their help. Set cmd.Args first.
func (w *waitLimit) addFlags(cmd *cobra.Command, timeoutHelp, noWaitHelp string) {
	cmd.Flags().Var((*flags.Duration)(&w.timeout), "timeout", timeoutHelp)
	cmd.Flags().BoolVar(&w.noWait, "no-wait", false, noWaitHelp)
	checkArgs := cmd.Args
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if w.noWait && w.timeout > 0 {
			return errors.New("give --timeout or --no-wait, not both")
		}
		return checkArgs(cmd, args)
	}
}

// tryThenWait calls try, which is the Try form of wait. If that would have had to wait,
// and the limit allows, it calls wait as [callWithin] does. With --no-wait the error of
// try gets [exit.StatusNothing].
func tryThenWait[T any](ctx context.Context, limit waitLimit, what string, try, wait func(context.Context) (T, error)) (T, error) {
	value, err := try(ctx)
	switch {
	case !errors.Is(err, rlite.ErrWouldWait):
		return value, err
	case limit.noWait:
		return value, exit.Nothingf("%w", err)
	}
	return callWithin(ctx, limit.timeout, what, wait)
}

// callWithin calls wait with a timeout, or with none if timeout is zero. If the time
// runs out, the error has [exit.StatusNothing] and says that there was no what, such
// as "item".
func callWithin[T any](ctx context.Context, timeout time.Duration, what string, wait func(context.Context) (T, error)) (T, error) {
	if timeout == 0 {
		return wait(ctx)
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	value, err := wait(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		err = timedOut(what, timeout)
	}
	return value, err
}

func timedOut(what string, timeout time.Duration) error {
	return exit.Nothingf("timed out: no %s for %v", what, timeout)
}

// errNoRoom is the failure of a publish with --no-wait.
var errNoRoom = exit.Nothingf("a subscriber is full, and has publishers wait")

// publishWithin calls publish, and limits its wait for a full subscriber. Publishing has no Try
// form, so the limit starts when the engine says that the call is about to wait.
func publishWithin[T any](ctx context.Context, limit waitLimit, publish func(context.Context) (T, error)) (T, error) {
	if limit == (waitLimit{}) {
		return publish(ctx)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	beforeWait := func() { cancel(errNoRoom) }
	if !limit.noWait {
		idle := newIdleTimer(limit.timeout, func() { cancel(timedOut("room", limit.timeout)) })
		defer idle.stop()
		beforeWait = sync.OnceFunc(idle.start)
	}
	value, err := publish(store.WithWaitHook(ctx, beforeWait))
	if errors.Is(err, context.Canceled) && !errors.Is(err, redis.ErrUncertain) {
		err = context.Cause(ctx)
	}
	return value, err
}

// An idleTimer calls a function if it runs for a timeout without being stopped. A nil one does
// nothing.
type idleTimer struct {
	timer   *time.Timer
	timeout time.Duration
}

// newIdleTimer returns a timer that is stopped, or nil if timeout is zero.
func newIdleTimer(timeout time.Duration, expired func()) *idleTimer {
	if timeout == 0 {
		return nil
	}
	t := &idleTimer{time.AfterFunc(math.MaxInt64, expired), timeout}
	t.stop()
	return t
}

func (t *idleTimer) start() {
	if t != nil {
		t.timer.Reset(t.timeout)
	}
}

func (t *idleTimer) stop() {
	if t != nil {
		t.timer.Stop()
	}
}
