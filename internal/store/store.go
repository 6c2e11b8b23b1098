package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/sys/rawcall"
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
	Logger              *slog.Logger
	Limits              Limits
}

// A Store is one handle on a database. It is safe for concurrent use.
type Store struct {
	path     string
	opts     Options
	j        *journal.Journal
	attached bool // Open has mapped the journal
	info     atomic.Pointer[fs.FileInfo]

	// mu guards the fields below. A transaction takes it after the write lock; the
	// reader of an inbox takes it alone.
	mu           sync.Mutex
	index        index
	tx           Tx
	view         *boltfile.File // see Tx.disk
	viewRewrites uint64         // Shared.Rewrites when view was opened
	claimed      *journal.Claim
	liveness     livenessCache
	systems      []System
	lastSweep    time.Duration

	hub    *wake.Hub
	ticker *rawcall.Ticker // drives the maintenance tick

	ended      atomic.Pointer[error] // why the handle refuses work; set under mu, once
	done       chan struct{}         // closed by shutDown
	background sync.WaitGroup
	closeOnce  sync.Once
	closeErr   error
}

// Open opens the database at path, and creates it if it is missing or empty.
func Open(path string, opts Options) (*Store, error) {
	opts.setDefaults()
	s := &Store{opts: opts, done: make(chan struct{})}
	s.tx.s = s
	if err := s.open(path); err != nil {
		if s.j != nil {
			s.shutDown(ErrClosed)
		} else if s.ticker != nil {
			s.ticker.Stop()
		}
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	s.background.Go(s.runMaintenance)
	return s, nil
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
	var alone bool
	if s.j, alone, err = journal.Open(s.path+boltfile.JournalSuffix, like, s.opts.BusyTimeout); err != nil {
		return err
	}
	s.hub = wake.NewHub(s.j, wake.Host{Prefix: s.sibling(""), FileInfo: s.fileInfo, Usable: s.usable, Guard: s.guard})
	failpoint.Hit("open.entered")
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
	return s.View(context.Background(), func(tx *Tx) error {
		tx.disk()
		return nil
	})
}

// A System holds the hooks of something built on the store, such as pub/sub or queues.
type System struct {
	// Buckets exist after every checkpoint, even when empty.
	Buckets []Bucket
	// Sweep removes the data of dead owners, and returns how many it found. It runs
	// at each [Store.Sweep], which follows checkpoints at most once a second.
	Sweep func(*Tx) int
	// Check returns a [Corrupt] error for each fault in the system's data.
	Check func(*Tx) []error
}

// Register adds a system to this handle. Any of its fields may be nil.
func (s *Store) Register(system System) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.systems = append(s.systems, system)
}

// Path returns the database's absolute path, with symbolic links resolved.
func (s *Store) Path() string { return s.path }

// Self returns the name under which other processes can tell that this handle is
// alive.
func (s *Store) Self() Owner { return s.j.Self() }

// Done returns a channel that is closed when the handle has shut down.
func (s *Store) Done() <-chan struct{} { return s.done }

// Close closes the handle and its inboxes, and ends every wait on it. The last
// handle on a database folds the journal in and deletes it.
func (s *Store) Close() error {
	s.closeOnce.Do(func() {
		s.closeErr = s.closeFiles()
		s.shutDown(ErrClosed)
		s.background.Wait()
		if s.closeErr != nil {
			s.closeErr = fmt.Errorf("close %s: %w", s.path, s.closeErr)
		}
	})
	return s.closeErr
}

// closeFiles closes the handle's endpoints. If no other handle is open, it also makes
// a last checkpoint and deletes the journal. It returns with the journal's gate still
// held, and shutDown releases the gate and the handle's owner lock together. Otherwise
// two handles that close at once could each leave the last checkpoint to the other.
func (s *Store) closeFiles() (err error) {
	defer s.catch(&err, debug.SetPanicOnFault(true))
	s.hub.Close()
	failpoint.Hit("close.begun")
	ctx := context.Background()
	if err := errors.Join(s.usable(), s.checkFiles(ctx)); errors.Is(err, ErrLost) {
		return s.usable()
	}
	_ = s.saveUnsynced() // the sync or checkpoint below reports the same failure
	alone, err := s.j.Enter()
	if err != nil || !alone {
		s.refuse(ErrClosed)
		return errors.Join(err, s.j.SyncWanted())
	}
	_, _ = s.Sweep(ctx) // the next Open finds whatever this sweep misses
	return s.View(ctx, func(*Tx) error {
		if err := s.checkpoint(ctx, false); err != nil {
			return errors.Join(err, s.j.SyncWanted())
		}
		s.ended.CompareAndSwap(nil, &ErrClosed)
		failpoint.Hit("close.folded")
		// In a sticky folder another user's journal stays, with nothing in it.
		if err := s.j.Remove(); !errors.Is(err, fs.ErrPermission) {
			return err
		}
		return nil
	})
}

// refuse makes all later transactions fail with err.
func (s *Store) refuse(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended.CompareAndSwap(nil, &err)
}

// shutDown releases all of the handle's resources, and makes later calls fail with
// err. It does not touch the shared memory, so it is safe after a fault there.
func (s *Store) shutDown(err error) {
	s.mu.Lock()
	s.ended.CompareAndSwap(nil, &err)
	if !s.j.Closed() {
		s.view.Close()
		s.view = nil
		s.claimed.Release()
		s.j.Close()
		s.index = index{}
		s.ticker.Stop()
		close(s.done)
	}
	s.mu.Unlock()
	s.hub.Close()
}

// sibling returns the name of a hidden file beside the database.
func (s *Store) sibling(suffix string) string {
	dir, base := filepath.Split(s.path)
	return dir + "." + base + "." + suffix
}
