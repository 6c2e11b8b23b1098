package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/report"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite"
)

// asView turns cmd into an info or list command. The command prints what fetch
// returns: as JSON if a flag asks for that, and otherwise by calling show.
func asView[T any](a *app, cmd *cobra.Command, fetch func(context.Context, *rlite.DB, []string) (T, error), show func(T)) *cobra.Command {
	format := output.Text
	flags.AddFormat(cmd, &format, output.Text, output.JSON)
	cmd.Args = usage.Operands(strings.Fields(cmd.Use)[1:]...)
	cmd.RunE = a.inspecting(func(ctx context.Context, db *rlite.DB, args []string) error {
		value, err := fetch(ctx, db, args)
		if err != nil {
			return err
		}
		if format == output.JSON {
			return a.stdout.PrintJSON(value)
		}
		show(value)
		return nil
	})
	return cmd
}

// newListCommand returns "rlite PARENT list", which prints one system's table from
// "rlite info".
func newListCommand[T any](a *app, parent, short string, list func(*rlite.DB, context.Context) ([]T, error), table func(*report.Page, []T)) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: short, Example: "  rlite " + parent + " list"}
	return asView(a, cmd, func(ctx context.Context, db *rlite.DB, _ []string) ([]T, error) { return list(db, ctx) }, asReport(a, table))
}

// asReport returns a function that prints what describe adds to an empty report.
func asReport[T any](a *app, describe func(*report.Page, T)) func(T) {
	return func(value T) {
		if text := report.Text(describe, value); text != "" {
			fmt.Fprintln(a.stdout, text)
		}
	}
}
