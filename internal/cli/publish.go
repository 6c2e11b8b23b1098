package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func init() { register(groupPubSub, newPublishCommand) }

func newPublishCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "publish CHANNEL [MESSAGE]",
		Short: "Send messages to the subscribers of a channel",
		Long: `Send MESSAGE to the subscribers of CHANNEL, and print the number of deliveries.

Without MESSAGE, each line of standard input is a message, sent as it arrives,
and the total is printed at the end. Line endings, byte-order marks and blank
lines are dropped, and UTF-16 with its mark becomes UTF-8.`,
		Example: `  rlite publish news 'hello, world'
  rlite publish temperature -- -4
  rlite publish orders 1234 --header trace=4bf92f35
  rlite publish reminders wake --delay 5m --dedup-id wake-monday
  tail -F app.log | rlite publish logs
  rlite publish images --whole < photo.jpg`,
		Args: usage.Operands("CHANNEL", "[MESSAGE]"),
		ValidArgsFunction: func(cmd *cobra.Command, args []string, prefix string) ([]string, cobra.ShellCompDirective) {
			if len(args) > 0 {
				return nil, cobra.ShellCompDirectiveNoFileComp
			}
			return a.completeChannels(cmd, args, prefix)
		},
	}
	in := a.newMessageSource(cmd)
	var headers flags.Headers
	cmd.Flags().Var(&headers, "header", "a header for durable subscriptions and logs; may be repeated")
	key := cmd.Flags().String("key", "", "durable subscriptions deliver the messages with this `key` one at a time, in order")
	sender := newSender(cmd)
	var limit waitLimit
	limit.addFlags(cmd, "exit with status 3 after waiting this long for a full subscriber", "exit with status 3 rather than wait for a full subscriber")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		db, err := a.db.Open()
		if err != nil {
			return err
		}
		var (
			sent, deliveries int
			publications     []pubsub.Publication
		)
		var send func(batch [][]byte) error
		send = func(batch [][]byte) error {
			publications = publications[:0]
			for _, payload := range batch {
				publications = append(publications, pubsub.Publication{Channel: args[0], Payload: payload, Headers: headers, Key: *key})
			}
			counts, err := publishWithin(cmd.Context(), limit, func(ctx context.Context) ([]int, error) { return sender.publish(ctx, db, publications) })
			if half := len(batch) / 2; half > 0 && (errors.Is(err, pubsub.ErrFull) || errors.Is(err, errNoRoom) || errors.Is(err, rlite.ErrMessageTooLarge)) { // a smaller batch may fit
				if err := send(batch[:half]); err != nil {
					return err
				}
				return send(batch[half:])
			}
			if err != nil {
				return err
			}
			sent += len(batch)
			for _, n := range counts {
				deliveries += n
			}
			return nil
		}
		err = in.each(cmd.Context(), args[1:], send)
		if sent > 0 && deliveries == 0 {
			a.warnOfLiteralChannel(args[0])
		}
		if sender.report(a); err == nil || sent > 0 {
			fmt.Fprintln(a.stdout, deliveries)
		}
		if err != nil && sent > 0 {
			return fmt.Errorf("%w; stopped after publishing %s", err, output.Plural(sent, "message"))
		}
		return err
	}
	return cmd
}
