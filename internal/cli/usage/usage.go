// Package usage checks a command line, and explains what is wrong with it. It adds to
// cobra the checks of arguments, suggestions for mistyped names, and
// [exit.StatusUsage] for every such mistake.
package usage

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
)

// Execute parses args and runs the command beneath root that they name. Any failure
// before the command starts is reported as wrong usage.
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

// prepare makes cmd and every command beneath it set *started when it starts. It also
// makes a command that only holds subcommands fail if none is given.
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

// ShowHelp is a cobra RunE function that prints the help of cmd on standard error, and
// fails with [exit.StatusUsage].
func ShowHelp(cmd *cobra.Command, _ []string) error {
	cmd.SetOut(cmd.ErrOrStderr())
	if err := cmd.Help(); err != nil {
		return err
	}
	return exit.Silent(exit.StatusUsage)
}

// NewHelpCommand returns a help command, to be listed under group. Unlike cobra's, it
// fails on a topic that it does not know.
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
