package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite"
)

func init() { register(groupDatabase, newCheckCommand) }

func newCheckCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "check",
		Short: "Verify the database and its journal",
		Long: `Verify the database file, the journal and the agreement of the buckets.
Print "ok", or list the faults and exit with status 1. Other processes may keep
running.`,
		Example: `  rlite --db events.db check`,
		Args:    usage.Operands(),
		RunE: a.inspecting(func(ctx context.Context, db *rlite.DB, _ []string) error {
			if err := output.WithProgress(ctx, a.stderr, "checking", db.Check); err != nil {
				return err
			}
			fmt.Fprintln(a.stdout, "ok")
			return nil
		}),
	}
}
