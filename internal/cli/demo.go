package cli

import (
	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/demo"
	"github.com/rlitego/rlite-go/internal/cli/usage"
)

func init() { register(groupOther, newDemoCommand) }

func newDemoCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Watch processes exchange messages and survive a kill",
		Long: `In a temporary folder, start three subscriber processes, publish to them, kill
one, and show the next publish removing it. Nothing is left behind.`,
		Example: "  rlite demo",
		Args:    usage.Operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return demo.Run(cmd.Context(), a.stdout)
		},
	}
}
