package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/queue"
)

func newQueuePeekCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "peek NAME",
		Short: "Print the item that is next, and leave it",
		Long: `Print the items that "get" would take next, and leave them in the queue. The exit
status is 3 if there is none. Items that a consumer holds are left out.`,
		Example: "  rlite queue peek jobs --count 10",
		Args:    usage.Operands("NAME"),
	}
	printer, count := a.newPrinter(cmd), 1
	cmd.Flags().Var((*flags.Count)(&count), "count", "print up to this many items")
	cmd.RunE = a.inspecting(func(ctx context.Context, db *rlite.DB, args []string) error {
		if count > queue.MaxPeek {
			return exit.Usagef("--count is %d; want at most %d", count, queue.MaxPeek)
		}
		items, err := db.Queue(args[0]).PeekBatch(ctx, count)
		if errors.Is(err, queue.ErrEmpty) || errors.Is(err, queue.ErrClosed) {
			return exit.Nothingf("%w", err)
		}
		for i := 0; i < len(items) && err == nil; i++ {
			err = printer.Payload(items[i])
		}
		return err
	})
	return cmd
}

func newQueueWaitCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "wait NAME",
		Short:   "Wait until a queue is closed, and take nothing from it",
		Example: "  rlite queue wait jobs && echo 'all jobs are in'",
		Args:    usage.Operands("NAME"),
	}
	var limit waitLimit
	limit.addFlags(cmd, "give up, with status 3, after waiting this long", "exit with status 3 if the queue is open")
	cmd.RunE = a.inspecting(func(ctx context.Context, db *rlite.DB, args []string) error {
		q, err := db.Queue(args[0]).Pin(ctx)
		if err != nil {
			return err
		}
		if info, err := q.Info(ctx); err != nil || info.Closed {
			return err
		}
		if !limit.noWait {
			ctx, cancel := flags.Duration(limit.timeout).WithTimeout(ctx)
			defer cancel()
			if err := q.WaitClosed(ctx); !errors.Is(err, context.DeadlineExceeded) {
				return err
			}
		}
		return exit.Nothingf("the queue %.60q is still open", args[0])
	})
	return cmd
}
