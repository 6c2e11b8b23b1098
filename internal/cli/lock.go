package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/report"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
)

func init() { register(groupSystems, newLockCommand) }

func newLockCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{Use: "lock", Short: "Run commands one at a time", Example: "  rlite lock run deploy -- ./deploy.sh"}
	var persistent bool
	run := asRunCommand(&cobra.Command{
		Short: "Run a command while holding a mutex",
		Long: `Wait for the mutex NAME, which needs no creating, and hold it while CMD runs.
Only commands on the same database exclude each other, so under cron give --db
an absolute path. With --no-wait, a run is skipped while another is under way.`,
		Example: `  rlite lock run deploy -- ./deploy.sh production
  rlite --db ~/locks.db lock run backup --no-wait -- rsync -a data/ backup/`,
	}, func(ctx context.Context, name string) (acquirer, error) {
		db, err := a.db.Open()
		if err != nil {
			return nil, err
		}
		switch info, err := db.PersistentMutex(name).Info(ctx); {
		case persistent && errors.Is(err, lock.ErrNotFound):
			return nil, fmt.Errorf("%w; make it with 'rlite lock enable'", err)
		case persistent:
			return db.PersistentMutex(name), nil
		case err == nil && info.Slots == 0 && !info.Deleted:
			a.warn(fmt.Sprintf("warning: the persistent mutex %.60q is disabled, but only --persistent uses it", name))
		}
		return db.Mutex(name), nil
	})
	info := asView(a, &cobra.Command{
		Use:     "info NAME",
		Short:   "Show a mutex's holder and waiters",
		Example: "  rlite lock info deploy",
	}, func(ctx context.Context, db *rlite.DB, args []string) (lock.Info, error) {
		if persistent {
			return db.PersistentMutex(args[0]).Info(ctx)
		}
		return db.Mutex(args[0]).Info(ctx)
	}, asReport(a, report.Lock))
	for _, c := range []*cobra.Command{run, info} {
		c.Flags().BoolVar(&persistent, "persistent", false, "use the persistent mutex NAME, which can be enabled and disabled")
	}
	cmd.AddCommand(run, info, newListCommand(a, "lock", "List the mutexes that are held", locksOf(lock.KindMutex), report.Locks),
		newLockSwitchCommand(a, "enable", "Let a persistent mutex be acquired", (*lock.PersistentMutex).Enable),
		newLockSwitchCommand(a, "disable", "Stop a persistent mutex's holder, and have others wait", (*lock.PersistentMutex).Disable))
	return cmd
}

// newLockSwitchCommand returns "lock enable" or "lock disable".
func newLockSwitchCommand(a *app, verb, short string, set func(*lock.PersistentMutex, context.Context) error) *cobra.Command {
	return &cobra.Command{
		Use:   verb + " NAME",
		Short: short,
		Long: short + `. It is created if need be.

A persistent mutex is the semaphore NAME, with one slot or none. Acquire it with
"lock run --persistent", and list, drain or delete it as a semaphore.`,
		Example: "  rlite lock " + verb + " deploy\n  rlite lock run deploy --persistent -- ./deploy.sh",
		Args:    usage.Operands("NAME"),
		RunE: onDatabase(a.db.Open, func(ctx context.Context, db *rlite.DB, args []string) error {
			return set(db.PersistentMutex(args[0]), ctx)
		}),
	}
}

// locksOf returns a function that lists the locks of some kinds.
func locksOf(kinds ...lock.Kind) func(*rlite.DB, context.Context) ([]lock.Info, error) {
	return func(db *rlite.DB, ctx context.Context) ([]lock.Info, error) {
		all, err := db.Locks(ctx)
		return slices.DeleteFunc(all, func(l lock.Info) bool { return !slices.Contains(kinds, l.Kind) }), err
	}
}
