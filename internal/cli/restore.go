package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite"
)

func init() { register(groupDatabase, newRestoreCommand) }

func newRestoreCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "restore FILE",
		Short: "Replace the database with a backup",
		Long: `Verify the backup FILE, and replace the database with a copy of it in one step.
All that the database holds now is lost. It may be missing or damaged, but no
process may have it open. FILE is not changed.`,
		Example: "  rlite --db events.db restore events-monday.db",
		Args:    usage.Operands("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if args[0] == "-" {
				return exit.Usagef("a backup cannot come from standard input; name a file")
			}
			err := output.WithProgress(cmd.Context(), a.stderr, "restoring", func(ctx context.Context, progress rlite.Progress) error {
				return a.db.Restore(ctx, args[0], progress)
			})
			if err == nil {
				fmt.Fprintf(a.stdout, "restored from %s\n", output.Printable(args[0]))
			}
			return err
		},
	}
}
