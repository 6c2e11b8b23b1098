package cli

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/database"
	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite"
)

func init() { register(groupDatabase, newBackupCommand) }

func newBackupCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "backup FILE",
		Short: "Make a consistent copy of the database",
		Long: `Write a consistent copy of the database to FILE, which must not exist. Other
processes may keep running. The copy is one complete file: open it with --db, or
bring it back with "rlite restore".`,
		Example: `  rlite --db events.db backup events-monday.db`,
		Args:    usage.Operands("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if args[0] == "-" {
				return exit.Usagef("a backup cannot go to standard output; name a file")
			}
			db, err := a.db.Inspect()
			if err != nil {
				return err
			}
			err = output.WithProgress(cmd.Context(), a.stderr, "copying", func(ctx context.Context, progress rlite.Progress) error {
				return db.Backup(ctx, args[0], progress)
			})
			if err != nil {
				return database.ExplainFolder(args[0], err)
			}
			stat, err := os.Stat(args[0])
			if err != nil {
				return err
			}
			fmt.Fprintf(a.stdout, "wrote %s (%s)\n", output.Printable(args[0]), output.Size(stat.Size()))
			return nil
		},
	}
}
