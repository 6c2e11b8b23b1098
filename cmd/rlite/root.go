package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
)

// The headings under which help lists commands.
const (
	groupPubSub   = "Publish and subscribe:"
	groupSystems  = "Queues, calls and locks:"
	groupDatabase = "Look after a database:"
	groupOther    = "Other commands:"
)

// commands holds the constructors of the top-level commands, by group.
var commands = map[string][]func(*app) *cobra.Command{}

// register adds top-level commands. Call it from the init of their file.
func register(group string, constructors ...func(*app) *cobra.Command) {
	commands[group] = append(commands[group], constructors...)
}

func newRootCommand(a *app) *cobra.Command {
	root := &cobra.Command{
		Use:   "rlite",
		Short: "Messaging between processes through one file",
		Long: `rlite passes messages between processes through one database file, with no server.

Exit status: 0 done, 1 failed, 2 wrong usage, 3 timed out or nothing there.`,
		Example: `  rlite demo                     # watch it work
  rlite subscribe news           # in one terminal
  rlite publish news hello       # in another`,
		SilenceErrors:              true,
		SilenceUsage:               true,
		SuggestionsMinimumDistance: 2,
	}
	addVersionFlag(root)
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	a.addDatabaseFlags(root)
	for _, group := range []string{groupPubSub, groupSystems, groupDatabase, groupOther} {
		if len(commands[group]) > 0 {
			root.AddGroup(&cobra.Group{ID: group, Title: group})
		}
		for _, construct := range commands[group] {
			cmd := construct(a)
			cmd.GroupID = group
			root.AddCommand(cmd)
		}
	}
	root.SetHelpCommand(newHelpCommand())
	root.SetCompletionCommandGroupID(groupOther)
	root.InitDefaultCompletionCmd()
	return root
}

// execute parses args and runs the command. Whatever fails before the command
// starts is wrong usage.
func (a *app) execute(ctx context.Context, args []string) error {
	root := newRootCommand(a)
	root.InitDefaultHelpCmd()
	started := false
	prepare(root, &started)
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(ctx)
	if err != nil && (!started || statusOf(err) == statusUsage) && !isSilent(err) {
		return usageErrorf("%w\nRun '%s --help' for usage.", err, cmd.CommandPath())
	}
	return err
}

// prepare makes every command under cmd set *started as it starts, and makes
// those that only hold subcommands insist on one.
func prepare(cmd *cobra.Command, started *bool) {
	if !cmd.Runnable() {
		cmd.Args, cmd.RunE = rejectUnknownCommand, showHelpAsUsage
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

func rejectUnknownCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	cmd.SuggestionsMinimumDistance = cmd.Root().SuggestionsMinimumDistance
	if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
		return usageErrorf("unknown command %q; did you mean %s?", args[0], strings.Join(similar, " or "))
	}
	return usageErrorf("unknown command %q", args[0])
}

func showHelpAsUsage(cmd *cobra.Command, _ []string) error {
	cmd.SetOut(cmd.ErrOrStderr())
	if err := cmd.Help(); err != nil {
		return err
	}
	return exitStatus(statusUsage)
}

// newHelpCommand replaces cobra's, which succeeds on a topic it does not know.
func newHelpCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "help [COMMAND]",
		Short:   "Show help for a command",
		Example: "  rlite help subscribe",
		GroupID: groupOther,
		RunE: func(cmd *cobra.Command, args []string) error {
			topic, rest, err := cmd.Root().Find(args)
			if err != nil {
				return err
			}
			if err := rejectUnknownCommand(topic, rest); err != nil {
				return err
			}
			topic.InitDefaultHelpFlag()
			return topic.Help()
		},
	}
}

// operands checks a command's arguments against their names, written as in its
// usage line: "NAME", then "[OPTIONAL]", or last "REPEATED...".
func operands(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) < len(names) && !strings.HasPrefix(names[len(args)], "[") {
			return fmt.Errorf("missing %s", strings.TrimSuffix(names[len(args)], "..."))
		}
		repeats := len(names) > 0 && strings.Contains(names[len(names)-1], "...")
		switch {
		case len(args) <= len(names) || repeats:
			return nil
		case len(names) == 0:
			return fmt.Errorf("unexpected argument %q", args[0])
		default:
			return fmt.Errorf("unexpected argument %q; quote an argument that has spaces", args[len(names)])
		}
	}
}
