package cli

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func newDurableParkedCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use: "parked NAME", Short: "Print the dead letters, each with its last error",
		Long: `Print the parked messages (dead letters), oldest first. In the text format, each
one's last error follows on an indented line. JSON has last_error and failed_at.`,
		Example: "  rlite durable parked mailer --format json", Args: usage.Operands("NAME"),
	}
	p := a.newPrinter(cmd)
	cmd.RunE = a.inspecting(func(ctx context.Context, db *rlite.DB, args []string) error {
		for parked, err := range db.Durable(args[0]).Parked(ctx) {
			if err == nil {
				err = p.Delivery(parked, true)
			}
			if err == nil && p.Format == output.Text && !parked.FailedAt.IsZero() {
				_, err = fmt.Fprintf(a.stdout, "  attempt %d failed at %s: %s\n", parked.Attempt, parked.FailedAt.Format(time.RFC3339), output.Printable(parked.LastError))
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	return cmd
}

func newDurableRetryCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "retry NAME [ID...]", Short: "Send parked messages again, all or some, and print how many",
		Example: "  rlite durable retry mailer", Args: usage.Operands("NAME", "[ID...]"),
		RunE: a.onParked((*pubsub.Durable).Retry),
	}
}

func newDurableDiscardCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "discard NAME ID...", Short: "Delete parked messages, and print how many",
		Example: "  rlite durable discard mailer 1766000000000042", Args: usage.Operands("NAME", "ID..."),
		RunE: a.onParked((*pubsub.Durable).DeleteParked),
	}
}

// onParked returns a cobra RunE function that calls act with the ids among the arguments, and prints
// its count.
func (a *app) onParked(act func(*pubsub.Durable, context.Context, ...uint64) (int, error)) func(*cobra.Command, []string) error {
	return a.onDurable(func(ctx context.Context, d *pubsub.Durable, args []string) (err error) {
		ids := make([]uint64, len(args))
		for i, arg := range args {
			if ids[i], err = strconv.ParseUint(arg, 10, 64); err != nil {
				return exit.Usagef("%q is not the id of a message", arg)
			}
		}
		n, err := act(d, ctx, ids...)
		if errors.Is(err, pubsub.ErrNotFound) {
			if _, infoErr := d.Info(ctx); infoErr == nil { // the subscription exists, so a message is missing
				return exit.Nothingf("%w", err)
			}
		}
		return a.printCount(n, err)
	})
}
