package cli

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/report"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
)

func init() { register(groupSystems, newLockCommand) }

func newLockCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{Use: "lock", Short: "Run commands one at a time", Example: "  rlite lock run deploy -- ./deploy.sh"}
	cmd.AddCommand(asRunCommand(&cobra.Command{
		Short: "Run a command while holding a mutex",
		Long: `Wait for the mutex NAME, which needs no creating, and hold it while CMD runs.
Only commands on the same database exclude each other, so under cron give --db
an absolute path. With --no-wait, a run is skipped while another is under way.`,
		Example: `  rlite lock run deploy -- ./deploy.sh production
  rlite --db ~/locks.db lock run backup --no-wait -- rsync -a data/ backup/`,
	}, func(name string) (acquirer, error) {
		db, err := a.db.Open()
		if err != nil {
			return nil, err
		}
		return db.Mutex(name), nil
	}), asView(a, &cobra.Command{
		Use:     "info NAME",
		Short:   "Show a mutex's holder and waiters",
		Example: "  rlite lock info deploy",
	}, func(ctx context.Context, db *rlite.DB, args []string) (lock.Info, error) {
		return db.Mutex(args[0]).Info(ctx)
	}, asReport(a, report.Lock)), newListCommand(a, "lock", "List the mutexes that are held", locksOf(lock.KindMutex), report.Locks))
	return cmd
}

// locksOf returns a function that lists the locks of one kind.
func locksOf(kind lock.Kind) func(*rlite.DB, context.Context) ([]lock.Info, error) {
	return func(db *rlite.DB, ctx context.Context) ([]lock.Info, error) {
		all, err := db.Locks(ctx)
		return slices.DeleteFunc(all, func(l lock.Info) bool { return l.Kind != kind }), err
	}
}
