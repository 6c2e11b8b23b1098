package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
	"github.com/rlitego/rlite-go/internal/sys/clock"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/sys/rawcall"
	"github.com/rlitego/rlite-go/internal/sys/suspend"
)

// Defaults for [Options].
const (
	DefaultJournalSize = 4 << 20
	DefaultBusyTimeout = 5 * time.Second
)

// Format is the version of the file format that this code writes.
const Format = boltfile.Format

// CleanupTimeout bounds a caller's wait for cleanup work that a sweep would otherwise
// do later.
const CleanupTimeout = 250 * time.Millisecond

// Options configure one handle. A zero field means its default.
type Options struct {
	JournalSize         int           // used only by the first handle to open the database
	BusyTimeout         time.Duration // bounds each wait for another process's lock
	SyncAlways          bool          // sync the journal at every commit
	MaintenanceInterval time.Duration // between two maintenance ticks; default 1 s
	// ReadOnly makes a handle that refuses Update and Add, and never creates, recovers or
	// upgrades the database: see readonly.go.
	ReadOnly bool
	Logger   *slog.Logger
	Limits   Limits
	Clock    *clock.Clock // see [Store.Now]
}

// A Store is one handle on a database. It is safe for concurrent use.
type Store struct {
	path        string
	opts        Options
	j           *journal.Journal
	attached    bool // Open has mapped the journal
	openedAlone bool
	// private means that the handle reads one fixed state, and that what it writes stays in
	// its own memory.
	private  bool
	frozen   []index.Frozen   // of a private handle: the segments that are part of that state
	observed *journal.Journal // of a private handle on a database in use: it tells who is alive
	reader   *reader          // of a read-only handle, which is private too
	format   int
	info     atomic.Pointer[fs.FileInfo]

	// mu guards the fields below. A transaction takes it after the write lock; the
	// reader of an inbox takes it alone.
	mu           sync.Mutex
	index        *index.Index
	chain        chainState
	slack        int64 // how much room in the database file to allocate in advance
	tx           Tx
	view         *boltfile.File // see Store.disk
	viewRewrites uint64         // Shared.Rewrites when view was last refreshed
	claimed      *journal.Claim
	liveness     livenessCache
	delivery     delivery
	systems      []System
	folder       *os.File // see holdFolder

	relay        relay
	checkpointer checkpointer
	lastID       atomic.Uint64 // of a body or a pin
	sweeping     atomic.Bool
	nextSweep    atomic.Int64 // a journal.Now before which sweepSoon does nothing
	cleanups     atomic.Int32 // calls of CleanUp that are still trying

	hub      *wake.Hub
	ticker   *rawcall.Ticker // drives the maintenance tick
	skipping atomic.Bool     // the ticker is leaving out ticks

	ended      atomic.Pointer[error] // why the handle refuses work; set under mu, once
	done       chan struct{}         // closed by shutDown
	background sync.WaitGroup
	closeOnce  sync.Once
	closeErr   error
	// syncedByClose says that Close has brought every commit of this handle to the disk. A call that has
	// committed and has yet to sync must then succeed.
	syncedByClose atomic.Bool
}

// Open opens the database at path, and creates it if it is missing or empty.
func Open(path string, opts Options) (*Store, error) {
	if opts.setDefaults(); opts.ReadOnly {
		return openReadOnly(path, opts)
	}
	s, err := openShared(path, opts)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	return s, nil
}

// openShared opens an ordinary handle. With opts.ReadOnly, it fails with errNotInUse rather
// than be the first.
func openShared(path string, opts Options) (*Store, error) {
	s := newStore(opts)
	suspend.OpeningOrClosing.Enter()
	defer suspend.OpeningOrClosing.Leave()
	if err := s.open(path); err != nil {
		if s.j != nil {
			s.shutDown(ErrClosed)
			s.background.Wait()
		} else if s.ticker != nil {
			s.ticker.Stop()
		}
		return nil, err
	}
	s.holdFolder()
	s.background.Go(s.runMaintenance)
	return s, nil
}

func newStore(opts Options) *Store {
	s := &Store{opts: opts, format: Format, done: make(chan struct{})}
	s.lastID.Store(rand.Uint64())
	c := &s.checkpointer
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.progressed = make(chan struct{})
	return s
}

// use makes j the handle's journal.
func (s *Store) use(j *journal.Journal) {
	s.j = j
	s.hub = wake.NewHub(j, wake.Host{Prefix: s.sibling(""), FileInfo: s.fileInfo, Usable: s.usable, Guard: s.guard, Clock: s.opts.Clock})
	s.index = index.New(j, index.Host{Disk: s.disk, SyncAlways: s.opts.SyncAlways && !s.private})
	s.tx = Tx{Tx: s.index.Tx(), s: s}
}

func (o *Options) setDefaults() {
	if o.JournalSize == 0 {
		o.JournalSize = DefaultJournalSize
	}
	if o.BusyTimeout == 0 {
		o.BusyTimeout = DefaultBusyTimeout
	}
	if o.MaintenanceInterval == 0 {
		o.MaintenanceInterval = time.Second
	}
	if o.Logger == nil {
		o.Logger = slog.Default()
	}
	o.Limits.setDefaults()
}

func (s *Store) open(path string) (err error) {
	defer s.catch(&err, debug.SetPanicOnFault(true))
	if s.path, err = boltfile.Resolve(path); err != nil {
		return err
	}
	like, err := boltfile.Inspect(s.path, wake.MaxBaseName)
	if err != nil {
		return err
	}
	if s.ticker, err = rawcall.NewTicker(s.opts.MaintenanceInterval); err != nil {
		return err
	}
	j, alone, err := journal.Open(s.path+boltfile.JournalSuffix, like, s.opts.BusyTimeout)
	if err != nil {
		return err
	}
	s.use(j)
	s.openedAlone = alone
	failpoint.Hit("open.entered")
	if alone && s.opts.ReadOnly {
		if j.Created() {
			_ = j.Remove()
		}
		return errNotInUse
	}
	if alone {
		err = s.recover()
	} else if err = s.j.Attach(); errors.Is(err, journal.ErrHeader) {
		err = Corrupt("%v; close the database in every process and open it again", err)
	}
	if err != nil {
		return err
	}
	s.attached = true
	if err := s.j.Join(); err != nil {
		return err
	}
	failpoint.Hit("open.joined")
	if alone {
		return nil
	}
	return s.View(context.Background(), func(*Tx) error {
		s.disk()
		return nil
	})
}

// A System holds the hooks of something built on the store, such as pub/sub or queues.
type System struct {
	// Buckets exist after every checkpoint, even when empty.
	Buckets []Bucket
	// Sweep removes the data of dead owners, in as many transactions as it takes, and returns
	// how many it found. It runs at each [Store.Sweep], perhaps in several goroutines at once.
	Sweep func(context.Context) (int, error)
	// Check returns a [Corrupt] error for each fault in the system's data. Its transaction is
	// on a snapshot, and does not take turns with the handle's others.
	Check func(*Tx) []error
	// Reset empties the caches that transactions which only read have filled. A read-only handle
	// calls it, between transactions, when it moves to another copy of the data.
	Reset func()
}

// Register adds a system to this handle. Any of its fields may be nil.
func (s *Store) Register(system System) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.systems = append(s.systems, system)
}

func (s *Store) registered() []System {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.systems
}

// Path returns the database's absolute path, with symbolic links resolved.
func (s *Store) Path() string { return s.path }

// Private reports whether the handle only inspects: see [Options.ReadOnly]. It must leave
// all files as they are.
func (s *Store) Private() bool { return s.private }

// Self returns the name under which other processes can tell that this handle is
// alive.
func (s *Store) Self() Owner { return s.j.Self() }

// Done returns a channel that is closed when the handle has shut down.
func (s *Store) Done() <-chan struct{} { return s.done }

// sibling returns the name of a hidden file beside the database.
func (s *Store) sibling(suffix string) string {
	dir, base := filepath.Split(s.path)
	return dir + "." + base + "." + suffix
}
