package cli

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/database"
	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/report"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/priority"
)

func init() { register(groupSystems, newPriorityCommand) }

func newPriorityCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "priority",
		Short: "Rank item ids in priority queues",
		Long: `A priority queue holds item ids, and begins with its first update. Ids and
priorities are whole numbers from 0 to 4294967295. The highest priority comes
first, and of equals the item that reached it first.`,
		Example: `  rlite priority update pages 61 5
  rlite priority next pages`,
	}
	cmd.AddCommand(
		a.priorityCommand("update NAME ID AMOUNT", "Add an item, or add to its priority", "61 5", a.db.Open,
			func(ctx context.Context, q *priority.Queue, n []uint32) error {
				_, err := q.Update(ctx, n[0], n[1])
				return err
			}),
		newPriorityNextCommand(a),
		a.priorityCommand("peek NAME", "Print the id that is next, and leave it", "", forItem(a.db.Inspect),
			func(ctx context.Context, q *priority.Queue, _ []uint32) error {
				item, err := q.Peek(ctx)
				return a.printNumber(item.ID, err)
			}),
		a.priorityCommand("score NAME ID", "Print an item's priority", "61", forItem(a.db.Inspect),
			func(ctx context.Context, q *priority.Queue, n []uint32) error {
				return a.printNumber(q.Score(ctx, n[0]))
			}),
		a.priorityCommand("remove NAME ID", "Remove an item", "61", forItem(a.db.OpenExisting),
			func(ctx context.Context, q *priority.Queue, n []uint32) error { return q.Remove(ctx, n[0]) }),
		newPriorityInfoCommand(a), newPriorityStatsCommand(a),
		newListCommand(a, "priority", "List the priority queues", (*rlite.DB).PriorityQueues, report.PriorityQueues),
		a.priorityCommand("delete NAME", "Remove a queue and all its items", "", a.db.OpenExisting,
			func(ctx context.Context, q *priority.Queue, _ []uint32) error { return q.Delete(ctx) }),
	)
	return cmd
}

// forItem adapts open for a command that reads or removes an item. A priority queue needs
// no creating, so a missing database has the exit status of a missing item.
func forItem(open func() (*rlite.DB, error)) func() (*rlite.DB, error) {
	return func() (*rlite.DB, error) {
		db, err := open()
		if errors.Is(err, database.ErrNotExist) {
			err = exit.Nothingf("%w", err)
		}
		return db, err
	}
}

// priorityCommand makes a command whose usage line has a NAME and then numbers.
func (a *app) priorityCommand(use, short, example string, open func() (*rlite.DB, error), run func(context.Context, *priority.Queue, []uint32) error) *cobra.Command {
	words := strings.Fields(use)
	return &cobra.Command{
		Use:     use,
		Short:   short,
		Example: strings.TrimRight("  rlite priority "+words[0]+" pages "+example, " "),
		Args:    usage.Operands(words[1:]...),
		RunE: func(cmd *cobra.Command, args []string) error {
			var numbers []uint32
			for i, arg := range args[1:] {
				n, err := strconv.ParseUint(arg, 10, 32)
				if err != nil {
					return exit.Usagef("%s is %.40q; want a whole number from 0 to %d", words[i+2], arg, uint32(math.MaxUint32))
				}
				numbers = append(numbers, uint32(n))
			}
			db, err := open()
			if err != nil {
				return err
			}
			err = run(cmd.Context(), db.PriorityQueue(args[0]), numbers)
			if errors.Is(err, priority.ErrEmpty) || errors.Is(err, priority.ErrNotFound) {
				err = exit.Nothingf("%w", err)
			}
			return err
		},
	}
}

func newPriorityNextCommand(a *app) *cobra.Command {
	var (
		wait  bool
		limit waitLimit
	)
	cmd := a.priorityCommand("next NAME", "Remove the item with the highest priority, and print its id", "--wait", a.db.Open,
		func(ctx context.Context, q *priority.Queue, _ []uint32) error {
			held, err := q.TryReserve(ctx)
			if errors.Is(err, priority.ErrEmpty) && (wait || limit.timeout > 0) {
				a.stopWhenOutputCloses()
				held, err = callWithin(ctx, limit.timeout, "item", q.Reserve)
			}
			if err == nil {
				err = a.printNumber(held.ID, nil)
			}
			if err != nil {
				return err // closing the database releases an item that was not printed
			}
			if err := held.Confirm(ctx); !errors.Is(err, priority.ErrNotHeld) { // ErrNotHeld: the item was removed meanwhile
				return err
			}
			return nil
		})
	cmd.Flags().BoolVar(&wait, "wait", false, "wait for an item, rather than exit with status 3")
	limit.addFlags(cmd, "wait for an item, for at most this long", "exit with status 3 if there is no item, which is the default")
	cmd.MarkFlagsMutuallyExclusive("wait", "no-wait")
	return cmd
}

func newPriorityInfoCommand(a *app) *cobra.Command {
	return asView(a, &cobra.Command{
		Use: "info NAME", Short: "Show a queue's length and counters", Example: "  rlite priority info pages",
	}, func(ctx context.Context, db *rlite.DB, args []string) (priority.Info, error) {
		return db.PriorityQueue(args[0]).Info(ctx)
	}, asReport(a, report.PriorityQueue))
}

func newPriorityStatsCommand(a *app) *cobra.Command {
	return asView(a, &cobra.Command{
		Use: "stats NAME", Short: "Count waiting items, distinct priorities (pools) and updates",
		Example: "  rlite priority stats pages --json",
	}, func(ctx context.Context, db *rlite.DB, args []string) (priority.Stats, error) {
		return db.PriorityQueue(args[0]).Stats(ctx)
	}, func(s priority.Stats) {
		fmt.Fprintf(a.stdout, "items %d\nreserved %d\npools %d\nupdates %d\n", s.Items, s.Reserved, s.Pools, s.Updates)
	})
}
