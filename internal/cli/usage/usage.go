package usage

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
)

// Execute parses args and runs the command. Whatever fails before the command
// starts is wrong usage.
func Execute(ctx context.Context, root *cobra.Command, args []string) error {
	root.InitDefaultHelpCmd()
	started := false
	prepare(root, &started)
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(ctx)
	if err != nil && (!started || exit.StatusOf(err) == exit.StatusUsage) && !exit.IsSilent(err) {
		return exit.Usagef("%w\nRun '%s --help' for usage.", err, cmd.CommandPath())
	}
	return err
}

// prepare makes every command under cmd set *started as it starts, and makes
// those that only hold subcommands insist on one.
func prepare(cmd *cobra.Command, started *bool) {
	if !cmd.Runnable() {
		cmd.Args, cmd.RunE = RejectUnknownCommand, ShowHelp
	}
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return run(cmd, args)
		}
	}
	for _, child := range cmd.Commands() {
		prepare(child, started)
	}
}

func ShowHelp(cmd *cobra.Command, _ []string) error {
	cmd.SetOut(cmd.ErrOrStderr())
	if err := cmd.Help(); err != nil {
		return err
	}
	return exit.Silent(exit.StatusUsage)
}

// NewHelpCommand replaces cobra's, which succeeds on a topic it does not know.
func NewHelpCommand(group string) *cobra.Command {
	return &cobra.Command{
		Use:     "help [COMMAND]",
		Short:   "Show help for a command",
		Example: "  rlite help subscribe",
		GroupID: group,
		RunE: func(cmd *cobra.Command, args []string) error {
			topic, rest, err := cmd.Root().Find(args)
			if err != nil {
				return err
			}
			if err := RejectUnknownCommand(topic, rest); err != nil {
				return err
			}
			topic.InitDefaultHelpFlag()
			return topic.Help()
		},
	}
}
