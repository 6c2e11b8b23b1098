package faults

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/rlitego/rlite-go/rlite"
)

// This workload is the log and batch workloads on one database, which is meanwhile backed up,
// checked, compacted and swept.
var _ = register(workload{
	name: "mixed",
	setup: func(ctx context.Context, db *rlite.DB) error {
		return errors.Join(workloads["log"].setup(ctx, db), workloads["batch"].setup(ctx, db))
	},
	roles: []func(context.Context, *actor) error{
		sendsWithHeaders, followsAudit, replaysAudit, sendsNumbers, commitsResults, movesItems, maintainsOnce,
	},
	afterKills: func(ctx context.Context, db *rlite.DB, h history) error {
		return errors.Join(checkAudit(ctx, db, h, true), checkResults(ctx, db, h, true))
	},
})

func maintainsOnce(ctx context.Context, a *actor) error {
	switch a.rand.IntN(4) {
	case 0:
		return a.db.Compact(ctx, nil)
	case 1:
		return a.db.Check(ctx, nil)
	case 2:
		path := fmt.Sprint(a.backupPath(), a.Life)
		if err := a.db.Backup(ctx, path, nil); err != nil {
			return err
		}
		// Each number in a backup has all its results or none.
		err := judge(path, func(ctx context.Context, db *rlite.DB) error { return checkResults(ctx, db, nil, false) })
		return errors.Join(err, os.Remove(path))
	}
	_, err := a.db.GC(ctx)
	return err
}
