package cli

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

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

const defaultPath = "rlite.db"

var errNoDatabase = errors.New("no database")

// A database is the global flags and the handle that they open.
type database struct {
	flags            *pflag.FlagSet
	path             string
	sync             string
	busyTimeout      time.Duration
	maxMessageSize   int64
	maxNameSize      int64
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

func (d *database) addDatabaseFlags(root *cobra.Command) {
	d.sync, d.busyTimeout, d.journalSize = "periodic", rlite.DefaultBusyTimeout, rlite.DefaultJournalSize
	d.maxMessageSize, d.maxNameSize, d.inboxLimit = rlite.DefaultMaxMessageSize, rlite.DefaultMaxNameSize, rlite.DefaultInboxLimit
	f := root.PersistentFlags()
	f.StringVar(&d.path, "db", "", "`path` of the database, or the URL of a Redis server (default $RLITE_DB, else "+defaultPath+")")
	choiceFlag(root, f, &d.sync, "sync", "when commits reach the disk", "periodic", "always")
	f.Var((*durationValue)(&d.busyTimeout), "busy-timeout", "longest wait for the write lock")
	f.Var(sizeValue{&d.maxMessageSize, 1, store.MaxMessage}, "max-message-size", "largest message to send")
	f.Var(sizeValue{&d.maxNameSize, 1, store.MaxName}, "max-name-size", "longest channel, pattern or other name")
	f.Var(sizeValue{&d.inboxLimit, 1, pubsub.MaxInboxLimit}, "inbox-limit", "most unread data that a subscriber may have")
	f.Var(sizeValue{&d.journalSize, journal.MinSize, journal.MaxSize}, "journal-size", "size of the journal, unless it is in use")
	f.StringVar(&d.redisPrefix, "redis-prefix", redis.DefaultPrefix, "what keys on Redis start with")
	f.StringVar(&d.redisQueuePrefix, "redis-queue-prefix", "", "what bounded queues' keys start with (default "+redis.DefaultQueuePrefix+")")
	d.redisPatience = redis.DefaultPatience
	f.Var((*durationValue)(&d.redisPatience), "redis-patience", "longest outage of Redis to sit out")
	d.redisLease, d.redisHeartbeat = redis.DefaultLease, redis.DefaultHeartbeat
	f.Var((*durationValue)(&d.redisLease), "redis-lease", "how long a lock or reservation on Redis outlasts its holder")
	f.Var((*durationValue)(&d.redisHeartbeat), "redis-heartbeat", "time between the heartbeats of a call on Redis")
	f.StringVar(&d.streamDir, "stream-dir", "", "shared `folder` for large requests and responses (default beside the file)")
	d.flags = f
}

// options returns the library options that the flags ask for.
func (d *database) options() []rlite.Option {
	options := []rlite.Option{
		rlite.WithMaxMessageSize(int(d.maxMessageSize)),
		rlite.WithMaxNameSize(int(d.maxNameSize)),
		rlite.WithInboxLimit(d.inboxLimit),
		rlite.WithBusyTimeout(d.busyTimeout),
		rlite.WithJournalSize(int(d.journalSize)),
	}
	if d.streamDir != "" {
		options = append(options, rlite.WithStreamStore(rpc.Folder(d.streamDir)))
	}
	if d.sync == "always" {
		options = append(options, rlite.WithSync(rlite.SyncAlways))
	}
	return options
}

// redisOptions is options for a database on Redis.
func (d *database) redisOptions() []redis.Option {
	options := []redis.Option{redis.WithOptions(d.options()...), redis.WithPatience(d.redisPatience)}
	options = append(options, redis.WithLease(d.redisLease), redis.WithHeartbeat(d.redisHeartbeat))
	if d.flags.Changed("redis-queue-prefix") {
		options = append(options, redis.WithQueuePrefix(d.redisQueuePrefix))
	}
	if d.flags.Changed("redis-prefix") {
		options = append(options, redis.WithPrefix(d.redisPrefix))
	}
	return options
}

// location returns the path of the database, or else the URL of its Redis server.
func (d *database) location() (path, url string, err error) {
	if d.path == "" && d.flags.Changed("db") {
		return "", "", usageErrorf("--db is empty")
	}
	path = cmp.Or(d.path, os.Getenv("RLITE_DB"), defaultPath)
	scheme, _, isURL := strings.Cut(path, "://")
	switch {
	case !isURL || strings.Contains(scheme, "/"):
		return path, "", nil
	case slices.Contains([]string{"redis", "rediss", "unix"}, strings.ToLower(scheme)):
		return "", path, nil
	}
	return "", "", usageErrorf("cannot open a %s:// URL: the database must be a file, or a redis://, rediss:// or unix:// URL", scheme)
}

// open opens the database, and creates it if it is missing. A command calls it
// or openExisting once, and run closes the handle after the command.
func (d *database) open() (*rlite.DB, error) {
	path, url, err := d.location()
	if err != nil {
		return nil, err
	}
	var db *rlite.DB
	if url == "" {
		db, err = d.openFile(path)
	} else {
		logging.Disable() // go-redis would print what the errors say anyway
		db, err = redis.Open(context.Background(), url, d.redisOptions()...)
	}
	if err != nil {
		return nil, err
	}
	d.handle.Store(db)
	return db, nil
}

// openFile tells a person at a terminal of a new file, which is the only sign of a
// mistyped path or the wrong working directory.
func (d *database) openFile(path string) (*rlite.DB, error) {
	_, missing := os.Stat(path)
	db, err := rlite.Open(path, d.options()...)
	if err == nil && errors.Is(missing, fs.ErrNotExist) && isTerminal(os.Stderr) {
		fmt.Fprintf(os.Stderr, "rlite: created the database %s\n", printable(db.Path()))
	}
	return db, explainFolder(path, err)
}

// explainFolder rewords the failure to make a file in a folder that does not exist.
func explainFolder(path string, err error) error {
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if _, statErr := os.Stat(filepath.Dir(path)); errors.Is(statErr, fs.ErrNotExist) {
		return fmt.Errorf("cannot create %s: the folder %s does not exist", path, filepath.Dir(path))
	}
	return err
}

// openExisting is open for commands that have no use for a new database.
func (d *database) openExisting() (*rlite.DB, error) {
	path, url, err := d.location()
	if err != nil {
		return nil, err
	}
	switch stat, err := os.Stat(path); {
	case url != "":
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%w at %s; name one with --db or $RLITE_DB", errNoDatabase, path)
	case err == nil && stat.Mode().IsRegular() && stat.Size() == 0:
		return nil, fmt.Errorf("%w at %s: the file is empty", errNoDatabase, path)
	}
	return d.open()
}

// onExisting makes a command that runs on a database that is already there.
func (d *database) onExisting(run func(context.Context, *rlite.DB, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		db, err := d.openExisting()
		if err != nil {
			return err
		}
		return run(cmd.Context(), db, args)
	}
}

// fileOf returns the path of the database's file, or "" on Redis.
func fileOf(db *rlite.DB) string {
	if path := db.Path(); filepath.IsAbs(path) {
		return path
	}
	return ""
}

func (d *database) closeDatabase() error {
	if db := d.handle.Swap(nil); db != nil {
		return db.Close()
	}
	return nil
}

// completeChannels offers a shell the channels that have subscribers.
func (d *database) completeChannels(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
	db, err := d.openExisting()
	if err != nil {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	channels, _ := db.Channels(cmd.Context()) // a shell has no place for the error
	var offers []string
	for _, channel := range channels {
		if strings.HasPrefix(channel, prefix) && printable(channel) == channel {
			offers = append(offers, channel)
		}
	}
	return offers, cobra.ShellCompDirectiveNoFileComp
}
