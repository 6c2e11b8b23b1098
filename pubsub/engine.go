package pubsub

import (
	"context"
	"time"

	"github.com/rlitego/rlite-go/internal/sealed"
)

// An Engine carries messages for an rlite.DB, whose methods say what these do.
// Programs do not use it, and only this module can implement it.
type Engine interface {
	sealed.Interface
	Publish(ctx context.Context, channel string, payload []byte) (int, error)
	PublishBatch(ctx context.Context, batch []Publication) ([]int, error)
	// OpenInbox returns an inbox that is subscribed to names.
	OpenInbox(ctx context.Context, config Config, kind Kind, names []string) (Inbox, error)
	Channels(ctx context.Context, patterns []string) ([]string, error)
	NumSub(ctx context.Context, channels []string) ([]int, error)
	NumPat(ctx context.Context) (int, error)
	Info(ctx context.Context) (Info, error)
	// Close closes every inbox.
	Close() error
}

// An Inbox is an [Engine]'s side of a [Subscriber].
type Inbox interface {
	sealed.Interface
	ID() string
	Subscribe(ctx context.Context, kind Kind, names []string) error
	Unsubscribe(ctx context.Context, kind Kind, names []string) error
	// Next returns ErrNoMessage, unwrapped, rather than wait for one.
	Next(ctx context.Context) (Message, error)
	// Wait returns when Next may have something, and ErrNoMessage at the deadline
	// unless that is zero.
	Wait(ctx context.Context, deadline time.Time) error
	Backlog(ctx context.Context) (int, error)
	Close() error
}
