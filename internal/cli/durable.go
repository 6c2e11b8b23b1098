package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/report"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func init() { register(groupPubSub, newDurableCommand) }

func newDurableCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "durable",
		Short: "Manage subscriptions that outlive their processes",
		Long: `A durable subscription collects messages whether or not anyone is attached.
"rlite subscribe --durable NAME CHANNEL..." creates one and reads from it, and
several such processes share its messages.`,
		Example: `  rlite durable create mailer --channel orders --max-age 24h
  rlite subscribe --durable mailer
  rlite durable info mailer`,
	}
	cmd.AddCommand(
		withIfNotExists(newDurableSetUpCommand(a, "create", "Create a subscription, which starts collecting at once", a.db.Open, (*pubsub.Durable).Create)),
		newDurableSetUpCommand(a, "update", "Change the settings that are given, and keep the rest", a.db.OpenExisting, (*pubsub.Durable).Update),
		newListCommand(a, "durable", "List the durable subscriptions", (*rlite.DB).Durables, report.Durables),
		newDurableInfoCommand(a), newDurableParkedCommand(a), newDurableRetryCommand(a), newDurableDiscardCommand(a),
		newDurableRunCommand(a),
		&cobra.Command{
			Use: "purge NAME", Short: "Discard the waiting, retrying and parked messages, and print how many",
			Example: "  rlite durable purge mailer", Args: usage.Operands("NAME"),
			RunE: a.onDurable(func(ctx context.Context, d *pubsub.Durable, _ []string) error {
				return a.printCount(d.Purge(ctx))
			}),
		},
		&cobra.Command{
			Use: "delete NAME", Short: "Remove a subscription and its messages",
			Example: "  rlite durable delete mailer", Args: usage.Operands("NAME"),
			RunE: a.onDurable(func(ctx context.Context, d *pubsub.Durable, _ []string) error { return d.Delete(ctx) }),
		},
	)
	return cmd
}

// onDurable returns a cobra RunE function that calls fn with the subscription that the
// first argument names, and with the remaining arguments.
func (a *app) onDurable(fn func(context.Context, *pubsub.Durable, []string) error) func(*cobra.Command, []string) error {
	return a.onExisting(func(ctx context.Context, db *rlite.DB, args []string) error {
		return fn(ctx, db.Durable(args[0]), args[1:])
	})
}

// newDurableSetUpCommand returns "durable create" or "durable update", which take the
// same flags.
func newDurableSetUpCommand(a *app, verb, short string, open func() (*rlite.DB, error), apply func(*pubsub.Durable, context.Context, ...pubsub.DurableOption) error) *cobra.Command {
	c := pubsub.DurableConfig{MaxBytes: pubsub.DefaultMaxBytes}
	overflow := pubsub.DropOldest.String()
	cmd := &cobra.Command{
		Use: verb + " NAME", Short: short, Args: usage.Operands("NAME"),
		Long:    short + ".\nThe channels and patterns given are the whole list of what it collects.",
		Example: "  rlite durable " + verb + " mailer --channel orders --pattern 'refunds.*' --overflow refuse",
	}
	f := cmd.Flags()
	f.StringArrayVar(&c.Channels, "channel", nil, "a `channel` to collect; may be repeated")
	f.StringArrayVar(&c.Patterns, "pattern", nil, "a `pattern` to collect; may be repeated")
	f.Var(flags.Size(&c.MaxBytes, 1, 1<<50), "max-bytes", "most data to keep")
	f.Var(flags.Age(&c.MaxAge), "max-age", "longest that a message may wait; 0 is for ever")
	f.IntVar(&c.MaxAttempts, "max-attempts", pubsub.DefaultMaxAttempts, "park a message after `N` failed deliveries; 0 is never")
	flags.AddChoice(cmd, f, &overflow, "overflow", "what happens at a limit", "drop-oldest", "refuse", "block")
	var replay replayFlags
	if verb == "create" {
		replay.add(cmd)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := c.Overflow.UnmarshalText([]byte(overflow)); err != nil {
			return err
		}
		if c.MaxAttempts < 0 {
			return exit.Usagef("--max-attempts cannot be negative")
		}
		options, err := replay.options(f)
		if err != nil {
			return err
		}
		if len(options) > 0 {
			open = a.db.OpenExisting
		} else if verb == "create" && len(c.Channels)+len(c.Patterns) == 0 {
			return exit.Usagef("missing --channel or --pattern")
		}
		for flag, option := range map[string]pubsub.DurableOption{
			"channel": pubsub.WithChannels(c.Channels...), "pattern": pubsub.WithPatterns(c.Patterns...),
			"max-bytes": pubsub.WithMaxBytes(c.MaxBytes), "max-age": pubsub.WithMaxAge(c.MaxAge),
			"max-attempts": pubsub.WithMaxAttempts(c.MaxAttempts), "overflow": pubsub.WithDurableOverflow(c.Overflow),
		} {
			if f.Changed(flag) {
				options = append(options, option)
			}
		}
		if len(options) == 0 {
			return exit.Usagef("missing a setting to change")
		}
		db, err := open()
		if err != nil {
			return err
		}
		return suggestUpdate("durable", apply(db.Durable(args[0]), cmd.Context(), options...))
	}
	return cmd
}

// suggestUpdate adds to an error about mismatched settings the advice to run "rlite
// SYSTEM update".
func suggestUpdate(system string, err error) error {
	if errors.Is(err, pubsub.ErrMismatch) {
		return fmt.Errorf("%w\nRun 'rlite %s update' to change it.", err, system) //nolint:staticcheck // a sentence for the user
	}
	return err
}

func newDurableInfoCommand(a *app) *cobra.Command {
	return asView(a, &cobra.Command{
		Use: "info NAME", Short: "Show a subscription's settings, messages and members",
		Example: "  rlite durable info mailer --json",
	}, func(ctx context.Context, db *rlite.DB, args []string) (pubsub.DurableInfo, error) {
		return db.Durable(args[0]).Info(ctx)
	}, asReport(a, report.Durable))
}
