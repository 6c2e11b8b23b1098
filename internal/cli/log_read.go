package cli

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/pubsub"
)

// startFlags are --after and --since, which name a place in a log.
type startFlags struct {
	after uint64
	since time.Time
}

func (s *startFlags) add(f *pflag.FlagSet) {
	f.Uint64Var(&s.after, "after", 0, "start after the log's entry `SEQ`")
	f.Var(flags.Past(&s.since), "since", "start at this time in the log, or so long ago")
}

func (s *startFlags) start(f *pflag.FlagSet) (pubsub.Start, error) {
	switch after, since := f.Changed("after"), f.Changed("since"); {
	case after && since:
		return pubsub.Start{}, exit.Usagef("give --after or --since, not both")
	case after:
		return pubsub.After(s.after), nil
	case since:
		return pubsub.Since(s.since), nil
	}
	return pubsub.FromStart, nil
}

// replayFlags are the flags with which "durable create" starts from a log.
type replayFlags struct {
	startFlags
	log string
}

func (r *replayFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&r.log, "replay", "", "take the channels and patterns of `LOG`, and start with its entries")
	r.startFlags.add(cmd.Flags())
}

// options returns the option that the flags stand for, if they were given.
func (r *replayFlags) options(f *pflag.FlagSet) ([]pubsub.DurableOption, error) {
	switch replay := f.Changed("replay"); {
	case !replay && (f.Changed("after") || f.Changed("since")):
		return nil, exit.Usagef("--after and --since need --replay")
	case !replay:
		return nil, nil
	case f.Changed("channel") || f.Changed("pattern"):
		return nil, exit.Usagef("--replay takes the channels and patterns from the log")
	}
	from, err := r.start(f)
	return []pubsub.DurableOption{pubsub.WithReplay(r.log, from)}, err
}

func newLogReadCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use: "read NAME", Short: "Print a log's entries",
		Long: `Print a log's entries, by default from the oldest to the newest.

If a limit has removed entries that were to be printed, their number goes to
standard error, and the rest are printed. JSON has each entry's seq, time and
headers, so a later run can go on --after the last.`,
		Example: `  rlite log read audit --since 15m
  rlite log read audit --after 41 --follow --json`,
		Args: usage.Operands("NAME"),
	}
	var (
		start  startFlags
		follow bool
		count  int
		limit  waitLimit
	)
	p, f := a.newPrinter(cmd), cmd.Flags()
	start.add(f)
	f.BoolVar(&follow, "follow", false, "then print new entries, until interrupted")
	f.Var((*flags.Count)(&count), "count", "exit after this many entries")
	limit.addFlags(cmd, "with --follow, exit with status 3 after this long without an entry", "exit at the end of the log, even with --follow, with status 3 if no entry was printed")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		from, err := start.start(f)
		if err != nil {
			return err
		}
		db, err := a.db.Inspect()
		if err != nil {
			return err
		}
		ctx, log := cmd.Context(), db.Log(args[0])
		if !follow || limit.noWait {
			printed, err := a.printEntries(p, log.Entries(ctx, from), count, nil)
			if err == nil && limit.noWait {
				return endWithoutWaiting(printed)
			}
			return err
		}
		a.stopWhenOutputCloses()
		following, cancel := context.WithCancelCause(ctx)
		defer cancel(nil)
		idle := newIdleTimer(limit.timeout, func() { cancel(timedOut("entry", limit.timeout)) })
		if _, err = a.printEntries(p, log.Follow(following, from), count, idle); ctx.Err() == nil && errors.Is(err, context.Canceled) {
			return context.Cause(following)
		}
		return untilStopped(ctx, err)
	}
	return cmd
}

// printEntries prints up to count entries, or all if that is 0. It flushes whenever the reader may
// be about to wait.
func (a *app) printEntries(p *output.Printer, entries iter.Seq2[pubsub.Entry, error], count int, idle *idleTimer) (printed int, _ error) {
	idle.start()
	for entry, err := range entries {
		idle.stop()
		if errors.Is(err, pubsub.ErrDropped) {
			missed := err.Error()
			err = a.stdout.Flush()
			a.warn(missed)
		} else if err == nil {
			if err = p.Entry(entry); err == nil && entry.Remaining == 0 {
				err = a.stdout.Flush()
			}
			printed++
		}
		if err != nil || count > 0 && printed == count {
			return printed, err
		}
		idle.start()
	}
	return printed, nil
}
