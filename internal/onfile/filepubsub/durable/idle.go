package durable

import (
	"context"
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
)

// Idle reports whether the members of a subscription on a file have nothing to do at present: they
// hold no message, and none can be delivered before the clock moves on.
func Idle(ctx context.Context, subscription engine.Durable) (idle bool, err error) {
	d, onFile := subscription.(*fileDurable)
	if !onFile {
		return false, fmt.Errorf("it is not in a database file: %w", errors.ErrUnsupported)
	}
	err = d.refreshed(ctx, func(dt *Tx, _ spacePolicy) error {
		idle = dt.idle()
		return nil
	})
	return idle, err
}

// idle looks at all members in one transaction, since a message could pass between two slices. Only
// users' tests call it.
func (dt *Tx) idle() bool {
	if dt.backlogLen()+dt.ready > 0 {
		return false
	}
	for m := range members(dt.tx, dt.ID, 0) {
		if m.unacked > 0 {
			return false
		}
	}
	for key := range dt.waiting(retryingBucket, 0) {
		return schema.Nanos(keyNumber(key)) > dt.Now // the first is due first
	}
	return true
}
