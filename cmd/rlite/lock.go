package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
)

func init() {
	register(groupSystems, newLockCommand)
	registerSection(40, lockSection)
}

func newLockCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{Use: "lock", Short: "Run commands one at a time", Example: "  rlite lock run deploy -- ./deploy.sh"}
	cmd.AddCommand(asRunCommand(&cobra.Command{
		Short: "Run a command while holding a mutex",
		Long:  "Wait for the mutex NAME, which needs no creating, and hold it while CMD runs.",
		Example: `  rlite lock run deploy -- ./deploy.sh production
  rlite lock run backup --no-wait -- rsync -a data/ backup/`,
	}, func(name string) (acquirer, error) {
		db, err := a.open()
		if err != nil {
			return nil, err
		}
		return db.Mutex(name), nil
	}), a.asLockInfoCommand(&cobra.Command{
		Short:   "Show a mutex's holder and waiters",
		Example: "  rlite lock info deploy",
	}, func(ctx context.Context, db *rlite.DB, name string) (lock.Info, error) {
		return db.Mutex(name).Info(ctx)
	}))
	return cmd
}

// asLockInfoCommand makes cmd print what describe returns.
func (a *app) asLockInfoCommand(cmd *cobra.Command, describe func(context.Context, *rlite.DB, string) (lock.Info, error)) *cobra.Command {
	var asJSON bool
	cmd.Use, cmd.Args = "info NAME", operands("NAME")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		db, err := a.openExisting()
		if err != nil {
			return err
		}
		info, err := describe(cmd.Context(), db, args[0])
		if err != nil {
			return err
		}
		if asJSON {
			return a.printJSON(info)
		}
		fmt.Fprintln(a.stdout, strings.Join(lockReport(info, time.Now()).lines(0), "\n"))
		return nil
	}
	return cmd
}

func lockReport(info lock.Info, now time.Time) *report {
	r := &report{now: now}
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
	return r
}

func slotsOf(info lock.Info) string {
	if info.Deleted {
		return "deleted"
	}
	return fmt.Sprint(info.Slots)
}

func lockSection(r *report, info *rlite.Info) {
	t := r.table("LOCK", "KIND", "SLOTS", "HELD", "WAITING", "HOLDERS")
	for _, l := range info.Locks {
		pids := []string{"-"}
		for i, h := range l.Holders {
			pids = append(pids[:i], fmt.Sprint(h.PID))
		}
		t.row(l.Name, l.Kind, slotsOf(l), len(l.Holders), len(l.Waiters), strings.Join(pids, ", "))
	}
}
