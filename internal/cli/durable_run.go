package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/job"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/pubsub"
)

// A durableRunner is one run of "durable run".
type durableRunner struct {
	app          *app
	worker       *workerFlags
	command      job.Command
	count        int
	limit        waitLimit
	parkStatuses []int

	taking        context.Context
	stop          context.CancelCauseFunc // ends taking; the cause is the command's result
	outputClosed  atomic.Bool
	interrupted   atomic.Bool // a command has failed while the run was stopping
	announceDrain sync.Once

	mu               sync.Mutex // guards the fields below
	finished         sync.Cond  // a command has ended
	started, running int
	succeeded        int
	idle             *time.Timer // for --timeout; it runs while no command does
}

// errCountReached is the cause with which a run stops at --count, or with --no-wait.
var errCountReached = errors.New("--count has been reached")

func newDurableRunCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run NAME -- CMD...",
		Short: "Run a command for each message, with retries and dead letters",
		Long: `Run CMD, directly and not through a shell, for each message of a subscription.
CMD reads the payload on standard input. Its environment has RLITE_CHANNEL,
RLITE_ID, RLITE_ATTEMPT, RLITE_KEY, and RLITE_HEADERS as a JSON object.

Status 0 acknowledges the message. After any other, it is tried again after a
backoff, and parked once it has used up its attempts. It keeps the end of CMD's
standard error as its last error.

With --channel or --pattern, run creates the subscription if it is missing. Such
a subscription refuses new messages when it is full. The line "serving NAME" on
standard error means that every later publish is collected.

At SIGINT or SIGTERM, run takes no more messages and finishes those it has.`,
		Example: `  rlite durable run mailer --channel orders --concurrency 4 -- ./send.sh
  rlite durable run mailer --no-wait -- ./send.sh     # from cron`,
		Args: usage.NameAndCommand,
	}
	r := &durableRunner{app: a, worker: addWorkerFlags(cmd, "messages")}
	var (
		channels, patterns  []string
		name                string
		maxAttempts         int
		backoff, maxBackoff = pubsub.DefaultBackoff, pubsub.DefaultMaxBackoff
	)
	f := cmd.Flags()
	f.StringArrayVar(&channels, "channel", nil, "a `channel` to collect; may be repeated")
	f.StringArrayVar(&patterns, "pattern", nil, "a `pattern` to collect; may be repeated")
	f.StringVar(&name, "name", "", "the member's `name`, for info")
	f.IntVar(&maxAttempts, "max-attempts", pubsub.DefaultMaxAttempts, "park a message after `N` failed deliveries; 0 is never")
	f.Var((*flags.Duration)(&backoff), "backoff", "delay after a message's first failure; it doubles with each further one")
	f.Var((*flags.Duration)(&maxBackoff), "max-backoff", "longest delay after a failure")
	f.IntSliceVar(&r.parkStatuses, "park-status", nil, "park the message at once if CMD exits with this `status`; may be repeated")
	f.Var((*flags.Count)(&r.count), "count", "exit after acknowledging this many messages")
	r.limit.addFlags(cmd, "exit with status 3 after this long without a message", "exit once no message is ready, with status 3 if none was")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if !f.Changed("backoff") {
			backoff = min(backoff, maxBackoff)
		} else if !f.Changed("max-backoff") {
			maxBackoff = max(backoff, maxBackoff)
		}
		switch {
		case maxAttempts < 0:
			return exit.Usagef("--max-attempts cannot be negative")
		case backoff > maxBackoff:
			return exit.Usagef("--backoff is longer than --max-backoff")
		case slices.ContainsFunc(r.parkStatuses, func(status int) bool { return status < 1 || status > 255 }):
			return exit.Usagef("--park-status wants a status from 1 to 255")
		}
		if r.command, err = r.worker.findWatched(args[1:]); err != nil {
			return err
		}
		open, options := a.db.OpenExisting, []pubsub.DurableOption{
			pubsub.WithMemberName(name), pubsub.WithConcurrency(int(r.worker.concurrency)), pubsub.WithBackoff(backoff, maxBackoff),
		}
		if len(channels)+len(patterns) > 0 {
			open, options = a.db.Open, append(options, pubsub.WithChannels(channels...), pubsub.WithPatterns(patterns...))
		}
		if f.Changed("max-attempts") {
			options = append(options, pubsub.WithMaxAttempts(maxAttempts))
		}
		if r.worker.drain > 0 {
			options = append(options, pubsub.WithDrainTimeout(time.Duration(r.worker.drain)))
		}
		db, err := open()
		if err != nil {
			return err
		}
		return r.run(cmd.Context(), db.Durable(args[0]), options)
	}
	return cmd
}

func (r *durableRunner) run(ctx context.Context, d *pubsub.Durable, options []pubsub.DurableOption) error {
	r.command.QuoteStderr, r.finished.L = true, &r.mu
	r.app.stdout.Sink.OnClose(func() { r.outputClosed.Store(true) })
	r.taking, r.stop = context.WithCancelCause(ctx)
	defer r.stop(nil)
	if r.limit.timeout > 0 {
		r.idle = time.AfterFunc(r.limit.timeout, func() { r.stop(exit.Nothingf("timed out: no message for %v", r.limit.timeout)) })
	}
	if r.limit.noWait {
		go r.stopWhenIdle(d)
	} else { // cron would mail the line
		options = append(options, pubsub.WithReady(func() { fmt.Fprintf(r.app.stderr, "serving %s\n", output.Printable(d.Name())) }))
	}
	err := d.Serve(r.taking, r.handle, options...)
	switch cause := context.Cause(r.taking); {
	case err != nil:
		return suggestUpdate("durable", err)
	case errors.Is(cause, errCountReached):
		return nil
	case errors.Is(cause, context.Cause(ctx)) && !r.interrupted.Load():
		return untilStopped(ctx, ctx.Err())
	default:
		return cause
	}
}

// idlePoll is how often a run with --no-wait asks whether it is done.
const idlePoll = 100 * time.Millisecond

// stopWhenIdle stops the run once its member has had no message for idlePoll, and there is no backlog.
// A retry that is due keeps the run going, because the member takes it within that time.
func (r *durableRunner) stopWhenIdle(d *pubsub.Durable) {
	for last := -1; r.taking.Err() == nil; time.Sleep(idlePoll) {
		info, err := d.Info(r.taking) // Serve reports a failure
		r.mu.Lock()
		started, running := r.started, r.running
		r.mu.Unlock()
		idle := slices.ContainsFunc(info.Members, func(m pubsub.MemberInfo) bool { return m.PID == os.Getpid() && m.Unacked == 0 })
		switch {
		case err != nil || !idle || running > 0 || info.Backlog > 0:
			last = -1
		case started != last:
			last = started
		case started == 0:
			r.stop(endWithoutWaiting(0))
		default:
			r.stop(errCountReached)
		}
	}
}

// handle is the [pubsub.Handler].
func (r *durableRunner) handle(ctx context.Context, d pubsub.Delivery) error {
	if !r.begin() {
		return d.Release(ctx)
	}
	unwatch := context.AfterFunc(r.taking, func() {
		r.announceDrain.Do(func() { r.app.warn("stopping once the running commands have finished") })
	})
	command := r.command
	command.Env = environmentOf(d)
	failure := command.Run(ctx, bytes.NewReader(d.Payload))
	unwatch()
	if r.end(failure == nil); failure == nil {
		return nil
	}
	status, ran := errors.AsType[*exec.ExitError](failure)
	switch {
	case ran && slices.Contains(r.parkStatuses, status.ExitCode()):
		r.app.warn(fmt.Sprintf("message %d is parked: %v", d.ID, status))
		return pubsub.Permanent(failure)
	case r.taking.Err() != nil: // the signal may have reached the command too
		r.interrupted.Store(true)
		r.app.warn(fmt.Sprintf("message %d goes back: %v", d.ID, failure))
		return d.Release(ctx)
	case !ran || r.outputClosed.Load(): // every other message would fail in the same way
		r.stop(fmt.Errorf("%w; the message goes back", failure))
		return d.Release(ctx)
	}
	r.app.warn(fmt.Sprintf("message %d failed in attempt %d: %v", d.ID, d.Attempt, status))
	return failure
}

// begin reports whether a command is to be started. It waits while those that are running may be
// enough for --count.
func (r *durableRunner) begin() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.count > 0 && r.running > 0 && r.succeeded+r.running >= r.count {
		r.finished.Wait()
	}
	if r.taking.Err() != nil {
		return false
	}
	r.started++
	if r.running++; r.idle != nil {
		r.idle.Stop()
	}
	return true
}

func (r *durableRunner) end(succeeded bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if succeeded {
		if r.succeeded++; r.succeeded == r.count {
			r.stop(errCountReached)
		}
	}
	if r.running--; r.running == 0 && r.idle != nil {
		r.idle.Reset(r.limit.timeout)
	}
	r.finished.Broadcast()
}

// environmentOf returns the variables that describe a message. No variable can hold a zero byte, so
// U+FFFD stands for one.
func environmentOf(d pubsub.Delivery) []string {
	text := func(s string) string { return strings.ReplaceAll(s, "\x00", "\uFFFD") }
	return []string{
		"RLITE_CHANNEL=" + text(d.Channel), "RLITE_KEY=" + text(d.Key), headersVariable(d.Headers),
		"RLITE_ID=" + strconv.FormatUint(d.ID, 10), "RLITE_ATTEMPT=" + strconv.Itoa(d.Attempt),
	}
}
