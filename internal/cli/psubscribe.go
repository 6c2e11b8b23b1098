package cli

import (
	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/usage"
)

func init() { register(groupPubSub, newPSubscribeCommand) }

func newPSubscribeCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "psubscribe PATTERN...",
		Short: "Print the messages on channels that match patterns",
		Long: `Print the messages on the channels that match the patterns, until interrupted.
A message that matches two patterns is printed twice.

Patterns are Redis's: * is any bytes, ? is one byte, [a-z] and [^a] are classes,
and \ makes the next byte literal. Quote them, or the shell will expand them.

A line starting "subscribed" goes to standard error once the subscription is live.`,
		Example: `  rlite psubscribe 'user.*'
  rlite psubscribe '*' --format json > traffic.jsonl`,
		Args:              usage.Operands("PATTERN..."),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	cmd.RunE = a.newSubscription(cmd, true).run
	return cmd
}
