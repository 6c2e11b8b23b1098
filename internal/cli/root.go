package cli

import (
	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/usage"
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

// rootFor returns the root command for a command line. Scripts run publish once for each message, so
// for that it leaves out the other commands, which take long to build.
func rootFor(a *app, args []string) *cobra.Command {
	if len(args) > 2 && args[0] == "--db" {
		args = args[2:]
	}
	if len(args) == 0 || args[0] != "publish" {
		return newRootCommand(a)
	}
	root := newBareRoot(a)
	root.AddCommand(newPublishCommand(a))
	return root
}

func newBareRoot(a *app) *cobra.Command {
	root := &cobra.Command{
		Use:   "rlite",
		Short: "Messaging between processes through one file",
		Long: `rlite passes messages between processes through one database file, with no server.

Exit status: 0 done, 1 failed, 2 wrong usage, 3 timed out or nothing there.`,
		Example: `  rlite demo                     # watch it work
  rlite subscribe news           # in one terminal
  rlite publish news hello       # in another`,
		SilenceErrors:    true,
		SilenceUsage:     true,
		PersistentPreRun: a.beforeCommand,
	}
	addVersionFlag(root)
	root.SetFlagErrorFunc(usage.ExplainFlag)
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	a.db.AddFlags(root)
	return root
}

func newRootCommand(a *app) *cobra.Command {
	root := newBareRoot(a)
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
	root.SetHelpCommand(usage.NewHelpCommand(groupOther))
	root.SetCompletionCommandGroupID(groupOther)
	root.InitDefaultCompletionCmd()
	return root
}
