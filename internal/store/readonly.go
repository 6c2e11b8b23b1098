package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/suspend"
)

// ErrReadOnly means that a handle opened with [Options.ReadOnly] was asked to write.
var ErrReadOnly = errors.New("the database is open read-only")

// A reader does the work of a read-only handle. That handle has no files itself. It passes
// each transaction to an inner handle, which is of one of two kinds:
//
//   - While nobody has the database open, or this process may not write to it, it is a private
//     handle (private.go). The reader holds its flock only during a call, so that writers can
//     come at any time, and replaces it when the files have changed.
//   - Once it finds the database in use, it joins the others as an ordinary handle, and stays.
//     Only that way can it read beside their checkpoints.
type reader struct {
	outer  *Store
	joined atomic.Pointer[Store]

	turn    chan struct{} // holds a token during each use of private, and guards the fields below
	private *Store
	files   fingerprint // when private was opened
	warned  bool        // of a journal that cannot be applied
}

const (
	// readerPoll is how often a private handle that waits looks for a change.
	readerPoll = 100 * time.Millisecond
	// writerPoll is how often a long operation on a private handle looks for a writer that it
	// may be holding up.
	writerPoll = 500 * time.Millisecond
)

var (
	errNotInUse   = errors.New("nobody has the database open")
	errMustPoll   = errors.New("a private handle cannot be woken")
	errWriterCame = errors.New("another process has opened the database")
)

// openReadOnly returns a read-only handle. It first reads the file in [Store.SweepAtOpen].
func openReadOnly(path string, opts Options) (*Store, error) {
	s := newStore(opts)
	s.private, s.reader = true, &reader{outer: s, turn: make(chan struct{}, 1)}
	var err error
	if s.path, err = boltfile.Resolve(path); err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	j, err := journal.NewPrivate(nil, journal.MinSize)
	if err != nil {
		return nil, err
	}
	s.use(j)
	return s, nil
}

// sweepingKey marks the context of an inner handle's sweep. The systems' hooks call the outer
// handle, which passes their transactions straight back.
type sweepingKey struct{}

func (r *reader) transact(ctx context.Context, room roomRequest, fn func(*Tx) error) error {
	if room.wanted && ctx.Value(sweepingKey{}) == nil {
		if err := r.outer.usable(); err != nil {
			return err
		}
		return ErrReadOnly
	}
	for {
		err := r.use(ctx, func(inner *Store) error { return inner.transact(ctx, room, fn) })
		if !errors.Is(err, errMustPoll) {
			return err
		}
		select {
		case <-time.After(readerPoll):
		case <-ctx.Done():
			return ctx.Err()
		case <-r.outer.done:
			return ErrClosed
		}
	}
}

func (r *reader) readBody(ctx context.Context, body Body) (payload []byte, err error) {
	err = r.use(ctx, func(inner *Store) (err error) {
		payload, err = inner.ReadBody(ctx, body)
		return err
	})
	return payload, err
}

// use calls fn with an inner handle that shows the latest commit.
func (r *reader) use(ctx context.Context, fn func(inner *Store) error) error {
	if inner, ok := ctx.Value(sweepingKey{}).(*Store); ok {
		return fn(inner)
	}
	if r.joined.Load() == nil {
		if done, err := r.usePrivate(ctx, fn); done || err != nil {
			return err
		}
	}
	return fn(r.joined.Load())
}

// usePrivate is use, unless the reader has joined or now joins the other handles.
func (r *reader) usePrivate(ctx context.Context, fn func(*Store) error) (done bool, err error) {
	select {
	case r.turn <- struct{}{}:
		defer func() { <-r.turn }()
	case <-ctx.Done():
		return false, ctx.Err()
	}
	if err := r.outer.usable(); err != nil || r.joined.Load() != nil {
		return false, err
	}
	suspend.ReadingFile.Enter()
	defer suspend.ReadingFile.Leave()
	if err := r.refresh(ctx); err != nil || r.private == nil {
		return false, err
	}
	defer r.private.view.Unlock()
	return true, fn(r.private)
}

// refresh joins the other handles, or else leaves r.private up to date and with its flock.
func (r *reader) refresh(ctx context.Context) error {
	path := r.outer.path
	if r.private != nil && r.private.view.Lock(ctx) == nil && r.files.stillMatches(path) {
		return nil
	}
	r.dropPrivate()
	for start := time.Now(); ctx.Err() == nil; {
		inUse := journalInUse(path)
		if inUse {
			if err := r.join(true); err == nil || !errors.Is(err, errNotInUse) && !mayNotWrite(err) {
				return err
			} else if errors.Is(err, errNotInUse) {
				inUse = false
			}
		}
		inner := newStore(r.outer.opts)
		inner.path = path
		files, problem, err := inner.openPrivate(ctx, inUse)
		if errors.Is(err, errChanged) && time.Since(start) < inner.opts.BusyTimeout {
			journal.Sleep(time.Millisecond)
			continue
		} else if err != nil {
			return err
		}
		if problem != "" && !r.warned {
			r.warned = true
			inner.opts.Logger.Warn("rlite: the journal cannot be applied in full", "reason", problem, "database", path)
		}
		if err := r.adopt(inner); err != nil {
			return err
		}
		r.private, r.files = inner, files
		return nil
	}
	return ctx.Err()
}

func mayNotWrite(err error) bool {
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS)
}

// join opens an ordinary handle. With onlyIfInUse, it fails with errNotInUse rather than be the first.
func (r *reader) join(onlyIfInUse bool) error {
	opts := r.outer.opts
	opts.ReadOnly = onlyIfInUse
	inner, err := openShared(r.outer.path, opts)
	if err == nil {
		err = r.adopt(inner)
	}
	if err == nil {
		r.joined.Store(inner)
	}
	return err
}

// adopt gives a new inner handle the systems, and has it sweep as any handle does when it opens.
// It closes the handle if that fails.
func (r *reader) adopt(inner *Store) error {
	for _, system := range r.outer.registered() {
		if system.Reset != nil {
			system.Reset()
		}
		if sweep := system.Sweep; sweep != nil {
			system.Sweep = func(ctx context.Context) (int, error) { return sweep(context.WithValue(ctx, sweepingKey{}, inner)) }
		}
		inner.Register(system)
	}
	_, err := inner.SweepAtOpen()
	if err != nil {
		_ = inner.Close()
	}
	return err
}

func (r *reader) dropPrivate() {
	if r.private != nil {
		_ = r.private.Close() // it has nothing to write
		r.private = nil
	}
}

// useForLong is use for a check or a backup. The flock of a private handle keeps a writer that
// comes meanwhile from making checkpoints. So if one does, op starts again on an ordinary handle.
func (r *reader) useForLong(ctx context.Context, op func(context.Context, *Store) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(r.outer.checkpointer.ctx, cancel)()
	err := r.use(ctx, func(inner *Store) error {
		if !inner.private || inner.observed != nil || inner.format < Format || !boltfile.MayWrite(inner.path) {
			return op(ctx, inner)
		}
		ctx, cancel := context.WithCancelCause(ctx)
		defer cancel(nil)
		go watchForWriter(ctx, inner.path, cancel)
		err := op(ctx, inner)
		if err == nil || !errors.Is(context.Cause(ctx), errWriterCame) {
			return err
		}
		if inner.view.Unlock(); r.join(false) == nil {
			return errWriterCame
		}
		return fmt.Errorf("%w: %w meanwhile", ErrBusy, errWriterCame)
	})
	if errors.Is(err, errWriterCame) && r.joined.Load() != nil {
		err = op(ctx, r.joined.Load())
	}
	if closed := r.outer.usable(); err != nil && closed != nil {
		return closed
	}
	return err
}

func watchForWriter(ctx context.Context, path string, cancel context.CancelCauseFunc) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(writerPoll):
		}
		if journalInUse(path) {
			cancel(errWriterCame)
		}
	}
}

// close closes the inner handles, once the outer one has shut down.
func (r *reader) close() error {
	r.turn <- struct{}{}
	defer func() { <-r.turn }()
	if r.dropPrivate(); r.joined.Load() == nil {
		return nil
	}
	return r.joined.Load().Close()
}
