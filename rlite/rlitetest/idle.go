package rlitetest

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/durable"
	"github.com/rlitego/rlite-go/pubsub"
)

// idlePoll is how often WaitIdle looks at the subscription.
const idlePoll = time.Millisecond

// WaitIdle waits until the workers of a durable subscription have done all that they can do at
// present: the subscription exists, and each of its messages has been acknowledged or parked, or
// waits for a retry that is not due yet. It fails when ctx ends, and on Redis.
//
// Call it before [Clock.Advance] when workers run in other goroutines. A backoff starts when the
// failure is recorded, which is a moment after the handler returns, so a test that advanced the clock
// on a signal from the handler could be too early. Call it afterwards to wait for the retries.
func WaitIdle(ctx context.Context, subscription *pubsub.Durable) error {
	named := (*engine.Handle[engine.NamedDurable])(subscription).Value()
	for state := "it has not been looked at"; ; time.Sleep(idlePoll) {
		switch idle, err := durable.Idle(ctx, named.Engine); {
		case err == nil && idle:
			return nil
		case err == nil:
			state = "it still has messages to process"
		case errors.Is(err, pubsub.ErrNotFound): // a Serve that has just been started will create it
			state = "it does not exist"
		case errors.Is(err, ctx.Err()):
			return fmt.Errorf("wait for the durable subscription %q to be idle: %s: %w", named.Name, state, err)
		default:
			return fmt.Errorf("wait for the durable subscription %q to be idle: %w", named.Name, err)
		}
	}
}
