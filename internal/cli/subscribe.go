package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/pubsub"
)

// drainTime is how long a cancelled subscriber goes on printing the messages that are
// already in its inbox.
const drainTime = 250 * time.Millisecond

var overflowPolicies = map[string]pubsub.SubscriberOption{
	"cut-off":     pubsub.WithOverflow(pubsub.CutOff),
	"drop-oldest": pubsub.WithOverflow(pubsub.DropOldest),
	"block":       pubsub.WithOverflow(pubsub.Block),
}

func init() { register(groupPubSub, newSubscribeCommand) }

func newSubscribeCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "subscribe CHANNEL...",
		Short: "Print the messages published on channels",
		Long: `Print the messages published on the channels, until interrupted.

A line starting "subscribed" goes to standard error once the subscription is
live. Every message published after that line is received.

With --durable, what is published while the command is not running is kept for it,
and a message is acknowledged once it has been written out. The channels may then
be left out, if the subscription exists.`,
		Example: `  rlite subscribe news sport
  rlite subscribe jobs.done --count 1 --timeout 30s
  rlite subscribe logs --format json | jq .payload
  rlite subscribe --durable mailer orders`,
		Args:              usage.Operands("CHANNEL..."),
		ValidArgsFunction: a.completeChannels,
	}
	cmd.RunE = a.newSubscription(cmd, false).run
	return cmd
}

// A subscription is one run of subscribe or psubscribe.
type subscription struct {
	app       *app
	printer   *output.Printer
	patterns  bool // the arguments are patterns
	count     int
	limit     waitLimit
	name      string
	overflow  string
	durable   string
	isDurable bool
}

// newSubscription returns a subscription and adds its flags to cmd.
func (a *app) newSubscription(cmd *cobra.Command, patterns bool) *subscription {
	s := &subscription{app: a, printer: a.newPrinter(cmd), patterns: patterns, overflow: "cut-off"}
	f := cmd.Flags()
	f.Var((*flags.Count)(&s.count), "count", "exit after this many messages")
	f.StringVar(&s.name, "name", "", "name to show in info and top")
	flags.AddChoice(cmd, f, &s.overflow, "overflow", "what a full inbox does", "cut-off", "drop-oldest", "block")
	f.StringVar(&s.durable, "durable", "", "read as a member of the durable subscription `NAME`, creating it if need be")
	named := cmd.Args
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if s.isDurable = f.Changed("durable"); !s.isDurable {
			return named(cmd, args)
		}
		if f.Changed("overflow") || f.Changed("inbox-limit") {
			return errors.New("a durable subscription has limits of its own: see 'rlite durable create'")
		}
		return nil
	}
	s.limit.addFlags(cmd, "exit with status 3 after this long without a message", "with --durable, exit once no message is waiting, with status 3 if none was")
	return s
}

func (s *subscription) run(cmd *cobra.Command, names []string) error {
	ctx := cmd.Context()
	s.app.stopWhenOutputCloses()
	return untilStopped(ctx, s.follow(ctx, names))
}

// follow subscribes and prints messages. Closing the database unsubscribes.
func (s *subscription) follow(ctx context.Context, names []string) error {
	open := s.app.db.Open
	if len(names) == 0 { // only an existing durable subscription needs no names
		open = s.app.db.OpenExisting
	}
	db, err := open()
	if err != nil {
		return err
	}
	if s.isDurable {
		return s.followDurable(ctx, db, names)
	}
	sub, err := db.NewSubscriber(ctx, pubsub.WithSubscriberName(s.name), overflowPolicies[s.overflow])
	if err != nil {
		return err
	}
	subscribe := sub.Subscribe
	if s.patterns {
		subscribe = sub.PSubscribe
	}
	if err := subscribe(ctx, names...); err != nil {
		return err
	}
	s.announce(names)
	return s.print(ctx, sub)
}

// announce prints the line that scripts wait for to know that the subscription is
// live.
func (s *subscription) announce(names []string) {
	fmt.Fprintf(s.app.stderr, "subscribed to %s\n", output.Printable(strings.Join(names, ", ")))
}

// print prints messages, and flushes them whenever the inbox is empty.
func (s *subscription) print(ctx context.Context, sub *pubsub.Subscriber) error {
	var stopped time.Time
	for printed := 0; s.count == 0 || printed < s.count; {
		if ctx.Err() != nil {
			if stopped.IsZero() {
				stopped = time.Now()
			}
			if s.app.stdout.Terminal || time.Since(stopped) > drainTime {
				return ctx.Err()
			}
		}
		msg, err := sub.Poll()
		switch {
		case err == nil:
			err = s.printer.Message(msg)
			printed++
		case errors.Is(err, pubsub.ErrNoMessage):
			if !stopped.IsZero() {
				return ctx.Err()
			}
			if s.limit.noWait {
				return endWithoutWaiting(printed)
			}
			if err = s.wait(ctx, sub.Wait); errors.Is(err, context.Canceled) {
				continue // print what arrived just before the signal
			}
		case errors.Is(err, pubsub.ErrDropped):
			s.app.warn(err.Error())
			continue
		case errors.Is(err, pubsub.ErrOverflow):
			err = fmt.Errorf("%w; see --inbox-limit and --overflow", err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// wait flushes the output and then calls block, for at most --timeout.
func (s *subscription) wait(ctx context.Context, block func(context.Context) error) error {
	if err := s.app.stdout.Flush(); err != nil {
		return err
	}
	_, err := callWithin(ctx, s.limit.timeout, "message", func(ctx context.Context) (struct{}, error) { return struct{}{}, block(ctx) })
	return err
}

// endWithoutWaiting returns the result of a command with --no-wait that has found no more
// messages.
func endWithoutWaiting(handled int) error {
	if handled == 0 {
		return exit.Silent(exit.StatusNothing)
	}
	return nil
}
