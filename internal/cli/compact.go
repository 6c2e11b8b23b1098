package cli

import (
	"cmp"
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite"
)

func init() { register(groupDatabase, newCompactCommand) }

func newCompactCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "compact",
		Short: "Give unused disk space back",
		Long: `Rewrite the database file without its free pages, and print its size before and
after. It needs room for a copy of the data. Other processes go on using the
database meanwhile.`,
		Example: `  rlite --db events.db compact`,
		Args:    usage.Operands(),
		RunE: a.onExisting(func(ctx context.Context, db *rlite.DB, _ []string) error {
			before, statErr := os.Stat(db.Path()) // reported later: on Redis, the error of Compact is clearer
			if err := output.WithProgress(ctx, a.stderr, "compacting", db.Compact); err != nil {
				return err
			}
			after, err := os.Stat(db.Path())
			if err := cmp.Or(statErr, err); err != nil {
				return err
			}
			fmt.Fprintf(a.stdout, "compacted from %s to %s\n", output.Size(before.Size()), output.Size(after.Size()))
			return nil
		}),
	}
}
