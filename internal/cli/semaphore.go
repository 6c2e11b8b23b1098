package cli

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/report"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
)

func init() { register(groupSystems, newSemaphoreCommand) }

func newSemaphoreCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "semaphore",
		Short: "Run at most so many commands at a time",
		Example: `  rlite semaphore create gpus 2
  rlite semaphore run gpus -- ./train.py`,
	}
	cmd.AddCommand(withIfNotExists(asSlotsCommand(&cobra.Command{
		Use:     "create NAME SLOTS",
		Short:   "Create a semaphore",
		Example: "  rlite semaphore create gpus 2",
	}, a.db.Open, (*lock.Semaphore).Create)), asSlotsCommand(&cobra.Command{
		Use:   "resize NAME SLOTS",
		Short: "Change the number of slots",
		Long: `Change the number of slots. Shrinking removes the highest: their holders lose the
lock, and each slot stays taken until it is released. With 0, everyone waits.`,
		Example: "  rlite semaphore resize gpus 1 && rlite semaphore drain gpus",
	}, a.db.OpenExisting, (*lock.Semaphore).Resize), newSemaphoreRunCommand(a), asView(a, &cobra.Command{
		Use:     "info NAME",
		Short:   "Show a semaphore's slots, holders and waiters",
		Example: "  rlite semaphore info gpus --json",
	}, func(ctx context.Context, db *rlite.DB, args []string) (lock.Info, error) {
		info, err := db.Semaphore(args[0]).Info(ctx)
		if errors.Is(err, lock.ErrNotFound) {
			if transient, err := db.TransientSemaphore(args[0], 1).Info(ctx); err != nil || len(transient.Holders) > 0 {
				return transient, err
			}
		}
		return info, err
	}, asReport(a, report.Lock)), newSemaphoreDeleteCommand(a), newSemaphoreDrainCommand(a),
		newListCommand(a, "semaphore", "List the semaphores", locksOf(lock.KindSemaphore, lock.KindTransientSemaphore), report.Locks))
	return cmd
}

func newSemaphoreRunCommand(a *app) *cobra.Command {
	var slots int
	cmd := asRunCommand(&cobra.Command{
		Short: "Run a command while holding a slot",
		Long: `Wait for a slot of the semaphore NAME, and hold it while CMD runs. With --slots,
NAME is a transient semaphore, which needs no creating and goes with its last user.`,
		Example: `  rlite semaphore run gpus --timeout 10m -- ./train.py
  rlite semaphore run uploads --slots 4 -- ./upload.sh`,
	}, func(_ context.Context, name string) (acquirer, error) {
		if slots > lock.MaxTransientSlots {
			return nil, exit.Usagef("--slots is %d; want at most %d, or create the semaphore", slots, lock.MaxTransientSlots)
		}
		open := a.db.OpenExisting
		if slots > 0 {
			open = a.db.Open
		}
		switch db, err := open(); {
		case err != nil:
			return nil, err
		case slots > 0:
			return db.TransientSemaphore(name, slots), nil
		default:
			return db.Semaphore(name), nil
		}
	})
	cmd.Flags().Var((*flags.Count)(&slots), "slots", "use a transient semaphore with this many slots")
	return cmd
}

// asSlotsCommand makes cmd set the number of a semaphore's slots.
func asSlotsCommand(cmd *cobra.Command, open func() (*rlite.DB, error), set func(*lock.Semaphore, context.Context, int) error) *cobra.Command {
	cmd.Args = usage.Operands("NAME", "SLOTS")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		slots, err := strconv.Atoi(args[1])
		if err != nil || slots < 0 || slots > lock.MaxSlots {
			return exit.Usagef("SLOTS is %.60q; want a whole number from 0 to %d", args[1], lock.MaxSlots)
		}
		db, err := open()
		if err != nil {
			return err
		}
		return suggestCreate("semaphore", set(db.Semaphore(args[0]), cmd.Context(), slots))
	}
	return cmd
}

func newSemaphoreDeleteCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:     "delete NAME",
		Short:   "Delete a semaphore",
		Long:    "Delete a semaphore. Its holders lose the lock, and its waiters fail.",
		Example: "  rlite semaphore delete gpus",
		Args:    usage.Operands("NAME"),
		RunE: a.onExisting(func(ctx context.Context, db *rlite.DB, args []string) error {
			return db.Semaphore(args[0]).Delete(ctx)
		}),
	}
}

func newSemaphoreDrainCommand(a *app) *cobra.Command {
	var limit waitLimit
	cmd := &cobra.Command{
		Use:     "drain NAME",
		Short:   "Wait until the slots that were removed are released",
		Example: "  rlite semaphore resize gpus 0 && rlite semaphore drain gpus --timeout 1m",
		Args:    usage.Operands("NAME"),
		RunE: a.onExisting(func(ctx context.Context, db *rlite.DB, args []string) error {
			if limit.noWait {
				return checkDrained(ctx, db.Semaphore(args[0]))
			}
			ctx, cancel := flags.Duration(limit.timeout).WithTimeout(ctx)
			defer cancel()
			err := db.Semaphore(args[0]).Drain(ctx)
			if errors.Is(err, context.DeadlineExceeded) {
				return exit.Nothingf("timed out: removed slots of %.60q are still held after %v", args[0], limit.timeout)
			}
			return err
		}),
	}
	limit.addFlags(cmd, "give up, with status 3, after waiting this long", "give up, with status 3, rather than wait")
	return cmd
}

// checkDrained is Drain without the wait.
func checkDrained(ctx context.Context, s *lock.Semaphore) error {
	info, err := s.Info(ctx)
	if errors.Is(err, lock.ErrNotFound) {
		return nil
	}
	if slices.ContainsFunc(info.Holders, func(h lock.Holder) bool { return h.Removed }) {
		return exit.Nothingf("removed slots of %.60q are still held", s.Name())
	}
	return err
}
