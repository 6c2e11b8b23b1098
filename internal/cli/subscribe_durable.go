package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// followDurable joins a durable subscription, and prints and acknowledges its
// messages. It releases those that it cannot print, which is no fault of theirs.
func (s *subscription) followDurable(ctx context.Context, db *rlite.DB, names []string) error {
	options := []pubsub.DurableOption{pubsub.WithMemberName(s.name)}
	if len(names) > 0 && s.patterns {
		options = append(options, pubsub.WithPatterns(names...))
	} else if len(names) > 0 {
		options = append(options, pubsub.WithChannels(names...))
	}
	member, err := db.Durable(s.durable).Join(ctx, options...)
	if err != nil {
		return suggestUpdate("durable", err)
	}
	fmt.Fprintf(s.app.stderr, "subscribed as a member of %s\n", output.Printable(s.durable))
	receive := member.ReceiveBatch
	if s.limit.noWait {
		receive = member.TryReceiveBatch
	}
	for printed := 0; s.count == 0 || printed < s.count; {
		limit := pubsub.DefaultMaxUnacked
		if s.count > 0 {
			limit = min(limit, s.count-printed)
		}
		var batch []pubsub.Delivery
		err := s.wait(ctx, func(ctx context.Context) (err error) {
			batch, err = receive(ctx, limit)
			return err
		})
		if errors.Is(err, pubsub.ErrNoMessage) {
			return endWithoutWaiting(printed)
		}
		if errors.Is(err, pubsub.ErrDropped) {
			s.app.warn(err.Error())
			continue
		}
		for i := 0; i < len(batch) && err == nil; i++ {
			err = s.printer.Delivery(batch[i], false)
		}
		if err == nil {
			err = s.app.stdout.Flush()
		}
		if err == nil { // written out, so acknowledged even after Ctrl-C
			err = member.Ack(context.WithoutCancel(ctx), batch...)
		} else {
			for _, d := range batch {
				if d.Release(ctx) != nil {
					break // closing the database returns the rest
				}
			}
		}
		if err != nil {
			return err
		}
		printed += len(batch)
	}
	return nil
}
