package pubsub

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
)

// A Log collects the messages of channels and patterns, and keeps them as numbered entries
// until one of its limits removes them. Reading removes nothing, so any number of readers can
// each start where they like. A message that matches several of its names is one entry.
//
// A Log is only a name: it is safe for concurrent use, and needs no closing.
type Log engine.Handle[engine.NamedLog]

func (l *Log) state() *engine.NamedLog { return (*engine.Handle[engine.NamedLog])(l).Value() }

// Name returns the log's name.
func (l *Log) Name() string { return l.state().Name }

func (l *Log) wrap(err error) error { return engine.WrapError("log", l.state().Name, err) }

// Limits on the channels and patterns of one log. Within them, an Update or a replay fits into one
// short transaction.
const (
	MaxLogNames     = 1000      // channels and patterns
	MaxLogNameBytes = 128 << 10 // of all of them together
)

// LogConfig is how a log is set up. It needs a channel or a pattern. When a log passes one of its
// limits, it removes its oldest entries. A limit of 0 means no limit.
type LogConfig struct {
	Channels   []string      `json:"channels"`
	Patterns   []string      `json:"patterns"`
	MaxEntries int64         `json:"max_entries"`
	MaxAge     time.Duration `json:"max_age_ns"`
	// MaxBytes counts each entry as [WithMaxBytes] does. It never removes the newest entry.
	MaxBytes int64 `json:"max_bytes"`
}

// checked returns c with its names sorted and distinct, or what is wrong with it.
func (c LogConfig) checked() (LogConfig, error) {
	c.Channels, c.Patterns = sortedSet(c.Channels), sortedSet(c.Patterns)
	names, size := slices.Concat(c.Channels, c.Patterns), 0
	for _, name := range names {
		size += len(name)
	}
	switch {
	case len(names) == 0:
		return c, errors.New("needs a channel or a pattern")
	case len(names) > MaxLogNames:
		return c, fmt.Errorf("has %d channels and patterns, and the limit is %d", len(names), MaxLogNames)
	case size > MaxLogNameBytes:
		return c, fmt.Errorf("has %d bytes of channels and patterns, and the limit is %d", size, MaxLogNameBytes)
	}
	return c, cmp.Or(option.AtLeast("the limit on entries", c.MaxEntries, 0), option.AtLeast("the limit on age", c.MaxAge, 0),
		option.AtLeast("the limit in bytes", c.MaxBytes, 0))
}

// mismatch returns an [ErrMismatch] that names the first difference between want and c.
func (c LogConfig) mismatch(want LogConfig) error {
	if c.MaxEntries != want.MaxEntries {
		return fmt.Errorf("%w: it has the limit on entries %d, not %d", ErrMismatch, c.MaxEntries, want.MaxEntries)
	}
	shared := func(c LogConfig) DurableConfig {
		return DurableConfig{Channels: c.Channels, Patterns: c.Patterns, MaxBytes: c.MaxBytes, MaxAge: c.MaxAge}
	}
	return shared(c).mismatch(shared(want))
}

// Create makes the log, which collects every publish that starts after it returns. If the log
// exists, Create changes nothing, and returns [ErrExists] if its configuration is config and
// [ErrMismatch] if not.
func (l *Log) Create(ctx context.Context, config LogConfig) error {
	config, err := config.checked()
	if err != nil {
		return l.wrap(err)
	}
	for {
		if err := l.state().Engine.Create(ctx, engine.LogConfig(config)); !errors.Is(err, ErrExists) {
			return l.wrap(err)
		}
		switch info, err := l.state().Engine.Info(ctx); {
		case err == nil:
			return l.wrap(cmp.Or(LogConfig(info.Config).mismatch(config), ErrExists))
		case !errors.Is(err, ErrNotFound): // or else it has been deleted meanwhile
			return l.wrap(err)
		}
	}
}

// Update replaces the whole configuration, and keeps the entries that are within the new limits.
// Raising a limit brings no entry back.
//
// A field that is 0 removes its limit, as in Create. So unlike [Durable.Update], whose options name
// what they change, Update keeps no setting. To change one, start from the Config of [Log.Info].
func (l *Log) Update(ctx context.Context, config LogConfig) error {
	config, err := config.checked()
	if err == nil {
		err = l.state().Engine.Update(ctx, engine.LogConfig(config))
	}
	return l.wrap(err)
}

// LogInfo describes a log.
type LogInfo struct {
	Name    string    `json:"name"`
	Created time.Time `json:"created"`
	Config  LogConfig `json:"config"` // with sorted names

	Entries  int64     `json:"entries"`
	Bytes    int64     `json:"bytes"`           // that count toward the limit
	FirstSeq uint64    `json:"first_seq"`       // of the oldest entry, or LastSeq+1 if there is none
	LastSeq  uint64    `json:"last_seq"`        // of the latest entry, even if it has been removed, or 0
	Oldest   time.Time `json:"oldest,omitzero"` // when the oldest entry was published
}

// Info describes the log.
func (l *Log) Info(ctx context.Context) (LogInfo, error) {
	info, err := l.state().Engine.Info(ctx)
	if err != nil {
		return LogInfo{}, l.wrap(err)
	}
	return LogInfo{
		Name: l.Name(), Created: info.Created, Config: LogConfig(info.Config), Entries: int64(info.LastSeq + 1 - info.FirstSeq),
		Bytes: info.Bytes, FirstSeq: info.FirstSeq, LastSeq: info.LastSeq, Oldest: info.Oldest,
	}, nil
}

// Delete removes the log and its entries. Its readers get [ErrNotFound], even if another of the
// same name is created. Durable subscriptions that were created from it lose nothing.
func (l *Log) Delete(ctx context.Context) error { return l.wrap(l.state().Engine.Delete(ctx)) }
