package rlite

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// The defaults of the options.
const (
	DefaultMaxMessageSize = store.DefaultMaxMessage  // 64 MiB
	DefaultMaxNameSize    = store.DefaultMaxName     // 16 KiB
	DefaultInboxLimit     = pubsub.DefaultInboxLimit // 256 MiB
	DefaultJournalSize    = store.DefaultJournalSize // 4 MiB
	DefaultBusyTimeout    = store.DefaultBusyTimeout // 5 s
)

// A SyncMode says when commits reach the disk. It matters only for a power loss
// or a crash of the kernel: a killed process loses nothing in either mode.
type SyncMode uint8

const (
	// SyncPeriodic syncs once a second, so a power loss costs about the last second.
	SyncPeriodic SyncMode = iota
	// SyncAlways syncs before each call returns. Calls that overlap share a sync.
	SyncAlways
)

// An Option configures one [DB]. Other handles on the file may choose otherwise.
type Option option.Opaque[engine.Config]

// WithSync chooses when commits reach the disk. The default is [SyncPeriodic].
func WithSync(mode SyncMode) Option {
	return Option(option.New(func(c *engine.Config) error {
		if c.Store.SyncAlways = mode == SyncAlways; mode > SyncAlways {
			return fmt.Errorf("there is no sync mode %d", mode)
		}
		return nil
	}))
}

// WithReadOnly opens a database file only to inspect it. The file must exist, and may be on a
// read-only or a network file system. Calls that would change the database, such as Publish and
// Subscribe, fail with [ErrReadOnly]. The others see each commit of other processes.
//
// While nobody else has the database open, nothing is written, neither to the file nor beside
// it. Once others have, the DB takes part in their locking and cleaning up, if it is allowed to.
//
// On Redis, opening fails with [errors.ErrUnsupported].
func WithReadOnly() Option {
	return Option(option.New(func(c *engine.Config) error {
		c.Store.ReadOnly = true
		return nil
	}))
}

// WithMaxMessageSize sets the largest payload in bytes, at most 1 GiB. A larger
// one gets [ErrMessageTooLarge]. The default is [DefaultMaxMessageSize].
func WithMaxMessageSize(bytes int) Option {
	return Option(option.New(func(c *engine.Config) error {
		c.Store.Limits.MaxMessage = bytes
		return option.Within("the message limit", bytes, 1, store.MaxMessage)
	}))
}

// WithMaxNameSize sets the longest channel, pattern or other name in bytes, at most
// 32,000. A longer one gets [ErrNameTooLong]. The default is [DefaultMaxNameSize].
func WithMaxNameSize(bytes int) Option {
	return Option(option.New(func(c *engine.Config) error {
		c.Store.Limits.MaxName = bytes
		return option.Within("the name limit", bytes, 1, store.MaxName)
	}))
}

// WithInboxLimit sets [pubsub.WithInboxLimit] for the subscribers that do not
// choose their own, at most 8 GiB. The default is [DefaultInboxLimit].
func WithInboxLimit(bytes int64) Option {
	return Option(option.New(func(c *engine.Config) error {
		c.InboxLimit = bytes
		return option.Within("the inbox limit", bytes, 1, pubsub.MaxInboxLimit)
	}))
}

// WithBusyTimeout sets how long a call waits for a lock that a living process
// holds before it fails with [ErrBusy]. The default is [DefaultBusyTimeout].
func WithBusyTimeout(timeout time.Duration) Option {
	return Option(option.New(func(c *engine.Config) error {
		c.Store.BusyTimeout = timeout
		return option.Positive("the busy timeout", timeout)
	}))
}

// WithJournalSize sets the size of a segment of the journal, 4 KiB to 1 GiB. A
// larger one makes checkpoints rarer and longer. It takes effect only if nobody
// else has the file open. The default is [DefaultJournalSize].
func WithJournalSize(bytes int) Option {
	return Option(option.New(func(c *engine.Config) error {
		c.Store.JournalSize = bytes
		return option.Within("the journal size", bytes, journal.MinSize, journal.MaxSize)
	}))
}

// WithLogger sets where warnings go that no call can return: a journal set aside
// at recovery, or a failure in the background. The default is [slog.Default].
func WithLogger(logger *slog.Logger) Option {
	return Option(option.New(func(c *engine.Config) error {
		c.Store.Logger = logger
		return nil
	}))
}

// WithStreamStore sets where the bodies of calls are kept. Callers and workers must
// choose the same. The default is hidden files beside the database; Redis has none.
func WithStreamStore(streams rpc.StreamStore) Option {
	return Option(option.New(func(c *engine.Config) error {
		if c.Streams = streams; streams == nil || streams.Name() == "" {
			return errors.New("the stream store is nil, or has no name")
		}
		return nil
	}))
}
