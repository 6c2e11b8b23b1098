package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/rlite"
)

func init() { register(groupDatabase, newGCCommand) }

func newGCCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "gc",
		Short: "Remove what dead processes left behind",
		Long: `Remove the subscriptions, inboxes and files of processes that have died.
Every command does most of this as it opens the database, so gc is rarely needed,
and has no count to give.`,
		Example: `  rlite --db events.db gc`,
		Args:    operands(),
		RunE: a.onExisting(func(ctx context.Context, db *rlite.DB, _ []string) error {
			// Opening has done most of the work, so GC's count would mislead.
			if _, err := db.GC(ctx); err != nil {
				return err
			}
			fmt.Fprintf(a.stdout, "swept %s\n", printable(db.Path()))
			return nil
		}),
	}
}
