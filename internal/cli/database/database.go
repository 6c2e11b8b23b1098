// Package database holds the global flags of the rlite program, and opens the database
// that they name: a file, or a Redis server.
package database

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// DefaultPath is the database that is used without --db or $RLITE_DB.
const DefaultPath = "rlite.db"

// ErrNotExist means that [Opener.OpenExisting] found no file, or an empty one.
var ErrNotExist = errors.New("no database")

// An Opener holds the values of the global flags, and the database once it is open.
// Call [Opener.AddFlags] first.
type Opener struct {
	flags            *pflag.FlagSet
	path             string
	sync             string
	busyTimeout      time.Duration
	MaxMessageSize   int64
	MaxNameSize      int64
	inboxLimit       int64
	journalSize      int64
	redisPrefix      string
	redisQueuePrefix string
	redisPatience    time.Duration
	redisLease       time.Duration
	redisHeartbeat   time.Duration
	streamDir        string

	handle atomic.Pointer[rlite.DB]
}

// AddFlags sets the defaults, and adds the global flags to root.
func (o *Opener) AddFlags(root *cobra.Command) {
	o.sync, o.busyTimeout, o.journalSize = "periodic", rlite.DefaultBusyTimeout, rlite.DefaultJournalSize
	o.MaxMessageSize, o.MaxNameSize, o.inboxLimit = rlite.DefaultMaxMessageSize, rlite.DefaultMaxNameSize, rlite.DefaultInboxLimit
	f := root.PersistentFlags()
	f.StringVar(&o.path, "db", "", "`path` of the database, or the URL of a Redis server (default $RLITE_DB, else "+DefaultPath+")")
	flags.AddChoice(root, f, &o.sync, "sync", "when commits reach the disk", "periodic", "always")
	f.Var((*flags.Duration)(&o.busyTimeout), "busy-timeout", "longest wait for the write lock")
	f.Var(flags.Size(&o.MaxMessageSize, 1, store.MaxMessage), "max-message-size", "largest message to send")
	f.Var(flags.Size(&o.MaxNameSize, 1, store.MaxName), "max-name-size", "longest channel, pattern or other name")
	f.Var(flags.Size(&o.inboxLimit, 1, pubsub.MaxInboxLimit), "inbox-limit", "most unread data that a subscriber may have")
	f.Var(flags.Size(&o.journalSize, journal.MinSize, journal.MaxSize), "journal-size", "size of the journal, unless it is in use")
	f.StringVar(&o.redisPrefix, "redis-prefix", redis.DefaultPrefix, "what keys on Redis start with")
	f.StringVar(&o.redisQueuePrefix, "redis-queue-prefix", "", "what bounded queues' keys start with (default "+redis.DefaultQueuePrefix+")")
	o.redisPatience = redis.DefaultPatience
	f.Var((*flags.Duration)(&o.redisPatience), "redis-patience", "longest outage of Redis to sit out")
	o.redisLease, o.redisHeartbeat = redis.DefaultLease, redis.DefaultHeartbeat
	f.Var((*flags.Duration)(&o.redisLease), "redis-lease", "how long a lock or reservation on Redis outlasts its holder")
	f.Var((*flags.Duration)(&o.redisHeartbeat), "redis-heartbeat", "time between the heartbeats of a call on Redis")
	f.StringVar(&o.streamDir, "stream-dir", "", "shared `folder` for large requests and responses (default beside the file)")
	o.flags = f
}

// options returns the library options that the flags ask for.
func (o *Opener) options() []rlite.Option {
	options := []rlite.Option{
		rlite.WithMaxMessageSize(int(o.MaxMessageSize)),
		rlite.WithMaxNameSize(int(o.MaxNameSize)),
		rlite.WithInboxLimit(o.inboxLimit),
		rlite.WithBusyTimeout(o.busyTimeout),
		rlite.WithJournalSize(int(o.journalSize)),
	}
	if o.streamDir != "" {
		options = append(options, rlite.WithStreamStore(rpc.Folder(o.streamDir)))
	}
	if o.sync == "always" {
		options = append(options, rlite.WithSync(rlite.SyncAlways))
	}
	return options
}

// redisOptions returns the options that the flags ask for, for a database on Redis.
func (o *Opener) redisOptions() []redis.Option {
	options := []redis.Option{redis.WithOptions(o.options()...), redis.WithPatience(o.redisPatience)}
	options = append(options, redis.WithLease(o.redisLease), redis.WithHeartbeat(o.redisHeartbeat))
	if o.flags.Changed("redis-queue-prefix") {
		options = append(options, redis.WithQueuePrefix(o.redisQueuePrefix))
	}
	if o.flags.Changed("redis-prefix") {
		options = append(options, redis.WithPrefix(o.redisPrefix))
	}
	return options
}

// location returns the path of the database, or else the URL of its Redis server.
func (o *Opener) location() (path, url string, err error) {
	if o.path == "" && o.flags.Changed("db") {
		return "", "", exit.Usagef("--db is empty")
	}
	path = cmp.Or(o.path, os.Getenv("RLITE_DB"), DefaultPath)
	scheme, _, isURL := strings.Cut(path, "://")
	switch {
	case !isURL || strings.Contains(scheme, "/"):
		return path, "", nil
	case slices.Contains([]string{"redis", "rediss", "unix"}, strings.ToLower(scheme)):
		return "", path, nil
	}
	return "", "", exit.Usagef("cannot open a %s:// URL: the database must be a file, or a redis://, rediss:// or unix:// URL", scheme)
}

// Open opens the database, and creates it if it is missing. An Opener has one database
// open at a time, and the program calls [Opener.Close] after the command.
func (o *Opener) Open() (*rlite.DB, error) { return o.open() }

// open is Open, with more options for a file.
func (o *Opener) open(more ...rlite.Option) (*rlite.DB, error) {
	path, url, err := o.location()
	if err != nil {
		return nil, err
	}
	var db *rlite.DB
	if url == "" {
		db, err = o.openFile(path, append(o.options(), more...))
	} else {
		logging.Disable() // go-redis's log would only repeat the errors that it returns
		db, err = redis.Open(context.Background(), url, o.redisOptions()...)
	}
	if err != nil {
		return nil, err
	}
	o.handle.Store(db)
	return db, nil
}

// openFile opens a database file. If it creates the file, it says so on a terminal,
// because nothing else would reveal a mistyped path or the wrong working directory.
func (o *Opener) openFile(path string, options []rlite.Option) (*rlite.DB, error) {
	_, missing := os.Stat(path)
	db, err := rlite.Open(path, options...)
	if err == nil && errors.Is(missing, fs.ErrNotExist) && output.IsTerminal(os.Stderr) {
		fmt.Fprintf(os.Stderr, "rlite: created the database %s\n", output.Printable(db.Path()))
	}
	return db, ExplainFolder(path, err)
}

// ExplainFolder rewords err if it is the failure to create path in a folder that does
// not exist. It returns any other err unchanged.
func ExplainFolder(path string, err error) error {
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if _, statErr := os.Stat(filepath.Dir(path)); errors.Is(statErr, fs.ErrNotExist) {
		return fmt.Errorf("cannot create %s: the folder %s does not exist", path, filepath.Dir(path))
	}
	return err
}

// OpenExisting is like [Opener.Open], but fails with [ErrNotExist] rather than create
// a file.
func (o *Opener) OpenExisting() (*rlite.DB, error) { return o.openExisting() }

// Inspect is like [Opener.OpenExisting], for a command that changes nothing. It opens a file
// read-only.
func (o *Opener) Inspect() (*rlite.DB, error) { return o.openExisting(rlite.WithReadOnly()) }

// Restore replaces the database file with a backup.
func (o *Opener) Restore(ctx context.Context, backup string, progress rlite.Progress) error {
	path, url, err := o.location()
	if err != nil {
		return err
	}
	if url != "" {
		return fmt.Errorf("restore is for a database file, not for Redis: %w", errors.ErrUnsupported)
	}
	return ExplainFolder(path, rlite.Restore(ctx, path, backup, progress, o.options()...))
}

func (o *Opener) openExisting(more ...rlite.Option) (*rlite.DB, error) {
	path, url, err := o.location()
	if err != nil {
		return nil, err
	}
	switch stat, err := os.Stat(path); {
	case url != "":
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%w at %s; name one with --db or $RLITE_DB", ErrNotExist, path)
	case err == nil && stat.Mode().IsRegular() && stat.Size() == 0:
		return nil, fmt.Errorf("%w at %s: the file is empty", ErrNotExist, path)
	}
	return o.open(more...)
}

// Close closes the database, if one is open. It may be called while a command is still
// running.
func (o *Opener) Close() error {
	if db := o.handle.Swap(nil); db != nil {
		return db.Close()
	}
	return nil
}
