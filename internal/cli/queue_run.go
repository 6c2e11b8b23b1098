package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/job"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// The pause before a failed item is given back doubles with each failure in a row.
const (
	firstRetryPause = 100 * time.Millisecond
	maxRetryPause   = 5 * time.Second
)

// A queueRunner is one run of "queue run". It reserves one item for each job.
type queueRunner struct {
	app         *app
	worker      *workerFlags
	command     job.Command
	limit       waitLimit
	count       int
	maxFailures int

	confirmed, failures, failuresInARow atomic.Int64
	outputClosed                        atomic.Bool
	announceDrain                       sync.Once
}

func newQueueRunCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run NAME -- CMD...",
		Short: "Run a command for each item, and consume the item if it succeeds",
		Long: `Run CMD, directly and not through a shell, for each item, until the queue is
closed and empty. CMD reads the item on standard input.

Status 0 consumes the item. After any other, the item goes back to the front of
the queue and is tried again, after a pause that grows from 0.1 to 5 seconds. It
also goes back if rlite is killed.

At SIGINT or SIGTERM, run takes no more items and finishes those it has.`,
		Example: `  rlite queue run jobs --concurrency 4 -- sh -c 'gzip -- "$(cat)"'
  rlite queue run jobs --no-wait -- ./work.sh     # from cron`,
		Args: usage.NameAndCommand,
	}
	r := &queueRunner{app: a, worker: addWorkerFlags(cmd, "items")}
	cmd.Flags().Var((*flags.Count)(&r.count), "count", "exit after consuming this many items")
	cmd.Flags().Var((*flags.Count)(&r.maxFailures), "max-failures", "exit with status 1 once CMD has failed this often (default no limit, or 1 with --no-wait)")
	r.limit.addFlags(cmd, "exit with status 3 after this long without an item", "exit once the queue is empty, with status 3 if it had no item")
	cmd.RunE = a.onQueue(func(ctx context.Context, q *queue.Queue, args []string) (err error) {
		if r.command, err = r.worker.findWatched(args); err != nil {
			return err
		}
		if r.limit.noWait && r.maxFailures == 0 {
			r.maxFailures = 1
		}
		a.stdout.Sink.OnClose(func() { r.outputClosed.Store(true) })
		return r.run(ctx, q)
	})
	return cmd
}

// run starts jobs until there is a reason to stop, and then waits for those that run.
func (r *queueRunner) run(ctx context.Context, q *queue.Queue) error {
	taking, stopTaking := context.WithCancel(ctx)
	defer stopTaking()
	working, stopWorking := context.WithCancelCause(context.WithoutCancel(ctx))
	defer stopWorking(nil)
	if r.worker.drain > 0 {
		context.AfterFunc(taking, func() {
			time.AfterFunc(time.Duration(r.worker.drain), func() { stopWorking(errors.New("--drain-timeout has passed")) })
		})
	}

	var (
		results = make(chan error)
		running int
		fatal   error // the first error of a job that ends the run
		err     error // why no more items are taken
	)
	collect := func() {
		if jobErr := <-results; fatal == nil {
			fatal = jobErr
		}
		running--
	}
	for err == nil {
		if running == int(r.worker.concurrency) || running > 0 && r.count > 0 && int(r.confirmed.Load())+running >= r.count {
			collect()
			continue
		}
		if r.count > 0 && int(r.confirmed.Load()) == r.count {
			break
		}
		var held *queue.Reservation
		if held, err = reserveWithin(taking, q, 1, r.limit); err == nil {
			running++
			go func() {
				err := r.handle(working, taking, held)
				if err != nil {
					stopTaking()
				}
				results <- err
			}()
		} else if r.limit.noWait && running > 0 && errors.Is(err, queue.ErrEmpty) {
			collect() // the job may give its item back
			err = nil
		}
	}
	for running > 0 {
		collect()
	}
	if fatal != nil {
		return fatal
	}
	return endOfItems(err, int(r.confirmed.Load()), r.count > 0 || r.limit.noWait)
}

// handle runs the job for one item, and confirms or releases the item. It returns an error
// only if the run must end, and closing the database then releases the item. The job is
// stopped when working ends, and the pause after a failure when taking does.
func (r *queueRunner) handle(working, taking context.Context, held *queue.Reservation) error {
	unwatch := context.AfterFunc(taking, func() {
		r.announceDrain.Do(func() { r.app.warn("stopping once the running commands have finished") })
	})
	failure := r.command.Run(working, bytes.NewReader(held.Items[0]))
	unwatch()
	if failure == nil {
		if err := held.Confirm(working); err != nil {
			return fmt.Errorf("the command succeeded, but its item was not confirmed: %w", err)
		}
		r.confirmed.Add(1)
		r.failuresInARow.Store(0)
		return nil
	}
	failures := int(r.failures.Add(1))
	_, ran := errors.AsType[*exec.ExitError](failure)
	switch {
	case taking.Err() != nil:
		r.app.warn(failure.Error() + "; the item goes back to the queue")
	case !ran || r.outputClosed.Load(): // another try would fail in the same way
		return fmt.Errorf("%w; the item goes back to the queue", failure)
	case r.maxFailures > 0 && failures >= r.maxFailures:
		return fmt.Errorf("%w; the item goes back to the queue; stopped after %s", failure, output.Plural(failures, "failure"))
	default:
		// The item stays reserved during the pause, so that other jobs go on with later ones.
		pause := min(firstRetryPause<<min(r.failuresInARow.Add(1)-1, 16), maxRetryPause)
		r.app.warn(fmt.Sprintf("%v; the item goes back to the queue in %v", failure, pause))
		select {
		case <-time.After(pause):
		case <-taking.Done():
		}
	}
	return held.Release(working)
}

// reserveWithin reserves up to most items, and waits for the first as limit allows.
func reserveWithin(ctx context.Context, q *queue.Queue, most int, limit waitLimit) (*queue.Reservation, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return tryThenWait(ctx, limit, "item",
		func(ctx context.Context) (*queue.Reservation, error) { return q.TryReserve(ctx, most) },
		func(ctx context.Context) (*queue.Reservation, error) { return q.Reserve(ctx, most) })
}

// endOfItems returns the result of a command that consumed total items and then got err
// from [reserveWithin]. Running out of items is success, unless there was none and
// wantOne is set.
func endOfItems(err error, total int, wantOne bool) error {
	switch {
	case !errors.Is(err, queue.ErrClosed) && !errors.Is(err, queue.ErrEmpty):
		return err
	case wantOne && total == 0:
		return exit.Silent(exit.StatusNothing)
	}
	return nil
}
