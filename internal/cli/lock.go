package cli

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
)

func init() {
	register(groupSystems, newLockCommand)
	registerSection(40, func(r *report, info *rlite.Info) { lockTable(r, info.Locks) })
}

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
		db, err := a.open()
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
	}, asReport(a, describeLock)), newListCommand(a, "lock", "List the mutexes that are held", locksOf(lock.KindMutex), lockTable))
	return cmd
}

// locksOf returns a function that lists the locks of one kind.
func locksOf(kind lock.Kind) func(*rlite.DB, context.Context) ([]lock.Info, error) {
	return func(db *rlite.DB, ctx context.Context) ([]lock.Info, error) {
		all, err := db.Locks(ctx)
		return slices.DeleteFunc(all, func(l lock.Info) bool { return l.Kind != kind }), err
	}
}

func describeLock(r *report, info lock.Info) {
	r.fact("name", "%s", info.Name)
	r.fact("slots", "%s", slotsOf(info))
	r.fact("held", "%d", len(info.Holders))
	r.fact("waiting", "%d", len(info.Waiters))
	holders, waiters := r.table("SLOT", "PID", "AGE", "TOKEN", "STATE"), r.table("WAITER", "PID", "AGE")
	for _, h := range info.Holders {
		state := "held"
		if h.Removed {
			state = "removed"
		}
		holders.row(h.Slot, h.PID, r.age(h.Since), h.Token, state)
	}
	for i, w := range info.Waiters {
		waiters.row(i+1, w.PID, r.age(w.Since))
	}
}

func slotsOf(info lock.Info) string {
	if info.Deleted {
		return "deleted"
	}
	return fmt.Sprint(info.Slots)
}

func lockTable(r *report, all []lock.Info) {
	t := r.table("LOCK", "KIND", "SLOTS", "HELD", "WAITING", "HOLDERS")
	for _, l := range all {
		pids := []string{"-"}
		for i, h := range l.Holders {
			pids = append(pids[:i], fmt.Sprint(h.PID))
		}
		t.row(l.Name, l.Kind, slotsOf(l), len(l.Holders), len(l.Waiters), strings.Join(pids, ", "))
	}
}
