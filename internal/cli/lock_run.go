package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/signals"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/internal/sys/guard"
	"github.com/rlitego/rlite-go/rlite/lock"
)

// defaultGrace is how long a command gets between SIGTERM and SIGKILL.
const defaultGrace = 5 * time.Second

const runHelp = `

CMD is run directly, not through a shell. It gets the fencing token in
$RLITE_LOCK_TOKEN and the slot in $RLITE_LOCK_SLOT, signals are passed on to it,
and rlite exits with its status. If the lock is lost, CMD and its children get
SIGTERM and then SIGKILL, and rlite exits with 1. If rlite is killed, so are they.`

// An acquirer is a mutex or a semaphore.
type acquirer interface {
	Acquire(context.Context) (*lock.Lock, error)
	TryAcquire(context.Context) (*lock.Lock, error)
}

// asRunCommand turns cmd into "run NAME -- CMD...", which runs CMD while holding the
// lock that find returns.
func asRunCommand(cmd *cobra.Command, find func(ctx context.Context, name string) (acquirer, error)) *cobra.Command {
	var timeout flags.Duration
	var noWait bool
	grace := flags.Duration(defaultGrace)
	cmd.Use, cmd.Long, cmd.Args = "run NAME -- CMD...", cmd.Long+runHelp, usage.NameAndCommand
	cmd.Flags().Var(&timeout, "timeout", "give up, with status 3, after waiting this long")
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "give up, with status 3, rather than wait")
	cmd.Flags().Var(&grace, "grace", "time between SIGTERM and SIGKILL when stopping CMD")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if noWait && timeout > 0 {
			return exit.Usagef("give --timeout or --no-wait, not both")
		}
		path, err := guard.LookPath(args[1])
		if err != nil {
			return err
		}
		// Catch signals before waiting, so that none is lost between acquiring the lock
		// and starting the child.
		passedOn := make(chan os.Signal, 16)
		signals.NotifyOfEnd(passedOn)
		ctx, cancel := timeout.WithTimeout(cmd.Context())
		defer cancel()
		wanted, err := find(ctx, args[0])
		if err != nil {
			return err
		}
		acquire := wanted.Acquire
		if noWait {
			acquire = wanted.TryAcquire
		}
		held, err := acquire(ctx)
		switch {
		case errors.Is(err, context.DeadlineExceeded):
			return exit.Nothingf("timed out: %.60q was not free within %v", args[0], &timeout)
		case errors.Is(err, lock.ErrNoSlot):
			return exit.Nothingf("%w, so the command did not run", err)
		case err != nil:
			return suggestCreate("semaphore", err)
		}
		signal.Notify(passedOn, syscall.SIGQUIT, syscall.SIGUSR1, syscall.SIGUSR2)
		err = runHolding(cmd.Context(), held, guard.Command{Path: path, Args: args[1:], Grace: time.Duration(grace)}, passedOn)
		// If Release fails, the exit of this process frees the lock a moment later.
		_ = held.Release(cmd.Context())
		return err
	}
	return cmd
}

// runHolding runs child under a guard process, and stops it if the lock is lost.
func runHolding(ctx context.Context, held *lock.Lock, child guard.Command, passedOn <-chan os.Signal) (err error) {
	if child.Tether, err = held.Tether(ctx); err != nil && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	child.Env = append(os.Environ(), fmt.Sprint("RLITE_LOCK_TOKEN=", held.Token()), fmt.Sprint("RLITE_LOCK_SLOT=", held.Slot()))
	running, ended := context.WithCancel(context.WithoutCancel(ctx))
	defer ended()
	child.Kill = nearExpiry(running, held)
	status, err := child.Run(held.Context(), passedOn)
	switch lost := context.Cause(held.Context()); {
	case err != nil:
		return err
	case lost != nil:
		return fmt.Errorf("%w; the command was told to stop, and ended with status %d", lost, status)
	case status != exit.StatusDone:
		return exit.Silent(status)
	}
	return nil
}

// killMargin is how long before a lost lock's lease expires the child is killed.
const killMargin = 500 * time.Millisecond

// nearExpiry returns a channel that is closed when the lock has been lost and its
// lease is about to expire, or nil if the lock has no lease. The child's grace period
// must end by then, because the next holder can start once the lease expires.
func nearExpiry(ctx context.Context, held *lock.Lock) <-chan struct{} {
	if held.Expiry().IsZero() {
		return nil
	}
	near := make(chan struct{})
	context.AfterFunc(held.Context(), func() {
		for time.Until(held.Expiry()) > killMargin {
			select {
			case <-time.After(time.Until(held.Expiry()) - killMargin):
			case <-ctx.Done():
				return
			}
		}
		close(near)
	})
	return near
}
