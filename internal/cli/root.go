package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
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
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	addVersionFlag(root)
	root.SetFlagErrorFunc(explainFlag)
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
	return usageErrorf("unknown command %q%s", args[0], didYouMean(cmd, args[0], ""))
}

// didYouMean offers the subcommands of cmd that are like typed, each after prefix.
func didYouMean(cmd *cobra.Command, typed, prefix string) string {
	cmd.SuggestionsMinimumDistance = 2
	similar := cmd.SuggestionsFor(typed)
	if len(similar) == 0 {
		return ""
	}
	return "; did you mean " + prefix + strings.Join(similar, " or "+prefix) + "?"
}

// explainFlag says what an unknown flag may have been meant for.
func explainFlag(cmd *cobra.Command, err error) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	name, dashes := unknown.GetSpecifiedName(), "--"
	if letters := unknown.GetSpecifiedShortnames(); letters != "" {
		name, dashes = letters, "-"
	}
	flags := &cobra.Command{} // cobra has suggestions only for commands
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		flags.AddCommand(&cobra.Command{Use: f.Name, RunE: showHelpAsUsage})
	})
	var advice string
	if len(name) > 1 {
		advice = didYouMean(flags, name, "--")
	}
	switch {
	case advice != "":
	case strings.Contains(cmd.Use, " -- "):
		advice = "; put -- between NAME and CMD"
	case dashes == "-" && strings.Contains(cmd.Use, " "):
		advice = "; put -- before an argument that starts with a hyphen"
	}
	return fmt.Errorf("unknown flag %.60q%s", dashes+name, advice)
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
