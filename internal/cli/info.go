package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/report"
	"github.com/rlitego/rlite-go/rlite"
)

func init() { register(groupDatabase, newInfoCommand) }

func newInfoCommand(a *app) *cobra.Command {
	return asView(a, &cobra.Command{
		Use:   "info",
		Short: "Show the database and who is using it",
		Long: `Show the size of the database, its channels and patterns, and each subscriber's
name, process, backlog and age. Long names are shortened; --json has them whole.`,
		Example: `  rlite info
  rlite info --json | jq .file_bytes`,
	}, func(ctx context.Context, db *rlite.DB, _ []string) (rlite.Info, error) { return db.Info(ctx) }, asReport(a, report.Database))
}
