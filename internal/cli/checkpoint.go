package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite"
)

func init() { register(groupDatabase, newCheckpointCommand) }

func newCheckpointCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "checkpoint",
		Short: "Fold the journal into the database file",
		Long: `Fold the journal into the database file and sync it, so that the file alone
holds everything committed so far. Other processes may keep running.`,
		Example: `  rlite --db events.db checkpoint`,
		Args:    usage.Operands(),
		RunE: a.onExisting(func(ctx context.Context, db *rlite.DB, _ []string) error {
			if err := db.Checkpoint(ctx); err != nil {
				return err
			}
			fmt.Fprintf(a.stdout, "checkpointed %s\n", output.Printable(db.Path()))
			return nil
		}),
	}
}
