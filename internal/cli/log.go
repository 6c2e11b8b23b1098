package cli

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/report"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func init() { register(groupPubSub, newLogCommand) }

func newLogCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "log",
		Short: "Keep messages, and read them again from any place",
		Long: `A log collects the messages of channels and patterns, numbers them from 1, and
keeps them until one of its limits removes them. Reading removes nothing.`,
		Example: `  rlite log create audit --pattern 'orders.*' --max-age 24h
  rlite log read audit --after 41 --follow
  rlite durable create mailer --replay audit`,
	}
	cmd.AddCommand(
		withIfNotExists(newLogCreateCommand(a)), newLogUpdateCommand(a), newLogReadCommand(a),
		newListCommand(a, "log", "List the logs", (*rlite.DB).Logs, report.Logs),
		asView(a, &cobra.Command{
			Use: "info NAME", Short: "Show a log's settings and the range of its entries", Example: "  rlite log info audit --json",
		}, func(ctx context.Context, db *rlite.DB, args []string) (pubsub.LogInfo, error) {
			return db.Log(args[0]).Info(ctx)
		}, asReport(a, report.Log)),
		&cobra.Command{
			Use: "delete NAME", Short: "Remove a log and its entries", Example: "  rlite log delete audit", Args: usage.Operands("NAME"),
			RunE: a.onExisting(func(ctx context.Context, db *rlite.DB, args []string) error { return db.Log(args[0]).Delete(ctx) }),
		},
	)
	return cmd
}

// newLogSetUpCommand returns "log create" or "log update", with flags that fill in c.
func newLogSetUpCommand(verb, short string, c *pubsub.LogConfig) *cobra.Command {
	cmd := &cobra.Command{
		Use: verb + " NAME", Short: short,
		Long:    short + ".\nThe channels and patterns given are the whole list of what it collects.",
		Example: "  rlite log " + verb + " audit --pattern 'orders.*' --max-entries 1000000",
		Args: func(cmd *cobra.Command, args []string) error {
			if c.MaxEntries < 0 {
				return errors.New("--max-entries cannot be negative")
			}
			return usage.Operands("NAME")(cmd, args)
		},
	}
	f := cmd.Flags()
	f.StringArrayVar(&c.Channels, "channel", nil, "a `channel` to collect; may be repeated")
	f.StringArrayVar(&c.Patterns, "pattern", nil, "a `pattern` to collect; may be repeated")
	f.Int64Var(&c.MaxEntries, "max-entries", 0, "keep the newest `N` entries; 0 is all")
	f.Var(flags.Age(&c.MaxAge), "max-age", "longest to keep an entry; 0 is for ever")
	f.Var(flags.Size(&c.MaxBytes, 0, 1<<50), "max-bytes", "most data to keep; 0 is any")
	return cmd
}

func newLogCreateCommand(a *app) *cobra.Command {
	var config pubsub.LogConfig
	cmd := newLogSetUpCommand("create", "Create a log, which starts collecting at once", &config)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(config.Channels)+len(config.Patterns) == 0 {
			return exit.Usagef("missing --channel or --pattern")
		}
		db, err := a.db.Open()
		if err != nil {
			return err
		}
		return suggestUpdate("log", db.Log(args[0]).Create(cmd.Context(), config))
	}
	return cmd
}

func newLogUpdateCommand(a *app) *cobra.Command {
	var given pubsub.LogConfig
	cmd := newLogSetUpCommand("update", "Change the settings that are given, and keep the rest", &given)
	changed := cmd.Flags().Changed
	update := a.onExisting(func(ctx context.Context, db *rlite.DB, args []string) error {
		log := db.Log(args[0])
		info, err := log.Info(ctx)
		if err != nil {
			return err
		}
		c := info.Config
		if changed("channel") || changed("pattern") {
			c.Channels, c.Patterns = given.Channels, given.Patterns
		}
		if changed("max-entries") {
			c.MaxEntries = given.MaxEntries
		}
		if changed("max-age") {
			c.MaxAge = given.MaxAge
		}
		if changed("max-bytes") {
			c.MaxBytes = given.MaxBytes
		}
		return log.Update(ctx, c)
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !slices.ContainsFunc([]string{"channel", "pattern", "max-entries", "max-age", "max-bytes"}, changed) {
			return exit.Usagef("missing a setting to change")
		}
		return update(cmd, args)
	}
	return cmd
}
