package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite"
)

func init() { register(groupDatabase, newGCCommand) }

func newGCCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "gc",
		Short: "Remove what dead processes left behind",
		Long: `Remove the subscriptions, inboxes and files of processes that have died.
Every command does this as it opens the database, so gc is rarely needed. It
prints how many dead subscribers, workers and holders it found.`,
		Example: `  rlite --db events.db gc`,
		Args:    usage.Operands(),
		RunE: a.onExisting(func(ctx context.Context, db *rlite.DB, _ []string) error {
			removed, err := db.GC(ctx)
			if err == nil {
				fmt.Fprintf(a.stdout, "removed %d\n", removed)
			}
			return err
		}),
	}
}
