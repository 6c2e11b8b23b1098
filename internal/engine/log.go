package engine

import (
	"context"
	"time"
)

// A Log is the engine's side of a pubsub.Log.
type Log interface {
	// Create returns ErrExists if there is a log of this name, whatever its configuration.
	Create(ctx context.Context, config LogConfig) error
	Update(ctx context.Context, config LogConfig) error
	Info(ctx context.Context) (LogInfo, error)
	Delete(ctx context.Context) error
	// NewReader returns a reader, which finds its start at its first Read. Unless follow is set,
	// it ends with the entry that is the newest then.
	NewReader(from Start, follow bool) LogReader
	// Replay creates a durable subscription that has the log's channels and patterns in place of
	// config's, and the log's entries as its backlog. It returns ErrExists if the name is taken.
	Replay(ctx context.Context, durable string, config DurableConfig, from Start) error
}

// A NamedLog is what a pubsub.Log holds.
type NamedLog struct {
	Engine Log
	Name   string
}

// A LogReader has a position in a log. It is for one goroutine, and is spent after an error.
type LogReader interface {
	// Read returns what comes next, which is valid until the next call. If there is nothing, it
	// waits if wait is set, and otherwise returns an empty page.
	Read(ctx context.Context, wait bool) (LogPage, error)
}

// A LogPage is consecutive entries of a log.
type LogPage struct {
	Missed  uint64 // entries before these that the limits have removed
	Entries []Entry
	LastSeq uint64 // of the newest entry that the reader knows it is to read
}

// Empty reports whether the page has nothing to tell.
func (p *LogPage) Empty() bool { return p.Missed == 0 && len(p.Entries) == 0 }

// Entry is pubsub.Entry.
type Entry struct {
	Message Message
	Headers Headers
	Seq     uint64
	Time    time.Time
}

// Start is pubsub.Start.
type Start struct {
	Kind StartKind
	Seq  uint64    // of StartAfter
	Time time.Time // of StartSince; for StartAfter, that which the entry Seq must have, unless zero
}

// A StartKind is one of the ways to name a place in a log. The Lua of package redispubsub
// repeats the values.
type StartKind uint8

// The kinds of [Start].
const (
	StartOldest StartKind = iota
	StartNow
	StartAfter
	StartSince
)

// LogConfig is pubsub.LogConfig.
type LogConfig struct {
	Channels, Patterns []string
	MaxEntries         int64
	MaxAge             time.Duration
	MaxBytes           int64
}

// LogInfo is pubsub.LogInfo.
type LogInfo struct {
	Created           time.Time
	Config            LogConfig
	FirstSeq, LastSeq uint64
	Bytes             int64
	Oldest            time.Time
}
