package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func init() { register(groupPubSub, newScheduleCommand) }

func newScheduleCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "schedule",
		Short: "List and cancel messages that are to be published later",
		Long: `"rlite publish" with --delay or --at schedules a message. Any process that has
the database open publishes it when it is due, or else the next to open it.`,
		Example: `  rlite publish reminders 'stand up' --delay 5m
  rlite schedule list`,
	}
	cmd.AddCommand(newScheduleListCommand(a), &cobra.Command{
		Use: "cancel ID...", Short: "Remove scheduled messages",
		Long: `Remove scheduled messages. If some have been published or cancelled already,
the others are still removed.`,
		Example: "  rlite schedule cancel hm3k2x9a1c-hm3k2q0zz4", Args: usage.Operands("ID..."),
		RunE: a.onExisting(func(ctx context.Context, db *rlite.DB, ids []string) (missing error) {
			for _, id := range ids {
				if err := db.CancelScheduled(ctx, pubsub.ScheduleID(id)); !errors.Is(err, pubsub.ErrNotFound) && err != nil {
					return err
				} else if err != nil && missing == nil {
					missing = exit.Nothingf("%w", err)
				}
			}
			return missing
		}),
	})
	return cmd
}

func newScheduleListCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use: "list", Short: "Print the scheduled messages with their ids and times, the next first",
		Example: "  rlite schedule list --json", Args: usage.Operands(),
	}
	p := &output.Printer{Out: a.stdout, Format: output.Text}
	flags.AddFormat(cmd, &p.Format, output.Text, output.Raw, output.JSON)
	cmd.RunE = a.inspecting(func(ctx context.Context, db *rlite.DB, _ []string) error {
		for m, err := range db.Scheduled(ctx) {
			if err == nil {
				err = p.Scheduled(m)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	return cmd
}
