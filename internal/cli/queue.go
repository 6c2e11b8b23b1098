package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/report"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/queue"
)

func init() { register(groupSystems, newQueueCommand) }

func newQueueCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "queue",
		Short: "Pass items through bounded first-in, first-out queues",
		Long: `A queue is a pipe between unrelated processes that outlasts them. "put" waits
while it is full and "get" while it is empty. Each item goes to one consumer.`,
		Example: `  rlite queue create jobs --bound 100
  find . -name '*.jpg' | rlite queue put jobs --close   # in one terminal
  rlite queue run jobs -- sh -c 'echo resizing $(cat)'  # in another`,
	}
	cmd.AddCommand(withIfNotExists(newQueueCreateCommand(a)), newQueuePutCommand(a), newQueueGetCommand(a), newQueueRunCommand(a), newQueuePeekCommand(a), newQueueWaitCommand(a), &cobra.Command{
		Use:     "close NAME",
		Short:   "Take no more items, and let consumers finish",
		Example: "  rlite queue close jobs",
		Args:    usage.Operands("NAME"),
		RunE:    a.onExisting(func(ctx context.Context, db *rlite.DB, args []string) error { return db.Queue(args[0]).Close(ctx) }),
	}, &cobra.Command{
		Use:     "delete NAME",
		Short:   "Remove a queue and its items; whoever waits on it fails",
		Example: "  rlite queue delete jobs",
		Args:    usage.Operands("NAME"),
		RunE:    a.onExisting(func(ctx context.Context, db *rlite.DB, args []string) error { return db.Queue(args[0]).Delete(ctx) }),
	}, asView(a, &cobra.Command{
		Use:     "info NAME",
		Short:   "Show a queue's length and counters, and who last used it",
		Example: "  rlite queue info jobs --json | jq .length",
	}, func(ctx context.Context, db *rlite.DB, args []string) (queue.Info, error) {
		return db.Queue(args[0]).Info(ctx)
	}, asReport(a, report.Queue)), newListCommand(a, "queue", "List the queues", (*rlite.DB).Queues, report.Queues))
	return cmd
}

// onQueue returns a cobra RunE function that calls run with the queue that the first
// argument names, and with the remaining arguments. The queue is pinned: if it is
// deleted and created again, run does not go on in the new one.
func (a *app) onQueue(run func(context.Context, *queue.Queue, []string) error) func(*cobra.Command, []string) error {
	return a.onExisting(func(ctx context.Context, db *rlite.DB, args []string) error {
		q, err := db.Queue(args[0]).Pin(ctx)
		if err != nil {
			return suggestCreate("queue", err)
		}
		return run(ctx, q, args[1:])
	})
}

func newQueueCreateCommand(a *app) *cobra.Command {
	var bound int
	cmd := &cobra.Command{
		Use:     "create NAME",
		Short:   "Make a queue",
		Example: "  rlite queue create jobs --bound 100",
		Args:    usage.Operands("NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if bound < 0 {
				return exit.Usagef("--bound is %d; want a number of items, or 0 for no bound", bound)
			}
			db, err := a.db.Open()
			if err != nil {
				return err
			}
			return db.Queue(args[0]).Create(cmd.Context(), bound)
		},
	}
	cmd.Flags().IntVar(&bound, "bound", 0, "hold at most `N` items (default 0, no bound)")
	return cmd
}

func newQueuePutCommand(a *app) *cobra.Command {
	var (
		thenClose bool
		limit     waitLimit
	)
	cmd := &cobra.Command{
		Use:   "put NAME [ITEM]",
		Short: "Add items, waiting while the queue is full",
		Long: `Add ITEM to the queue, waiting while it is full.

Without ITEM, each line of standard input is an item, put as it arrives. Line
endings, byte-order marks and blank lines are dropped, and UTF-16 with its mark
becomes UTF-8.`,
		Example: `  rlite queue put jobs photo.jpg
  seq 1000 | rlite queue put jobs --close`,
		Args: usage.Operands("NAME", "[ITEM]"),
	}
	in := a.newMessageSource(cmd)
	cmd.Flags().BoolVar(&thenClose, "close", false, "close the queue once all of the input is in it")
	limit.addFlags(cmd, "exit with status 3 after this long without room", "exit with status 3 rather than wait for room")
	cmd.RunE = a.onQueue(func(ctx context.Context, q *queue.Queue, args []string) error {
		total := 0
		err := in.each(ctx, args, func(batch [][]byte) error {
			n, err := putAll(ctx, q, batch, limit)
			total += n
			return err
		})
		if err == nil && thenClose {
			err = q.Close(ctx)
		}
		if err != nil && total > 0 {
			return fmt.Errorf("%w; stopped after putting %s", err, output.Plural(total, "item"))
		}
		return err
	})
	return cmd
}

// putAll puts items in order, and returns how many it has put. The limit applies to
// the wait for room for each item.
func putAll(ctx context.Context, q *queue.Queue, items [][]byte, limit waitLimit) (done int, err error) {
	if limit == (waitLimit{}) {
		return q.PutBatch(ctx, items)
	}
	for err == nil && done < len(items) {
		var n int
		n, err = q.TryPutBatch(ctx, items[done:])
		if done += n; errors.Is(err, queue.ErrFull) {
			if limit.noWait {
				return done, exit.Nothingf("%w", err)
			}
			n, err = callWithin(ctx, limit.timeout, "room", func(ctx context.Context) (int, error) { return q.PutBatch(ctx, items[done:done+1]) })
			done += n
		}
	}
	return done, err
}
