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

func newRootCommand(a *app) *cobra.Command {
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
