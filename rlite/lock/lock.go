package lock

import (
	"context"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
)

// A Lock is one acquisition of a mutex or of a semaphore's slot. It is safe for
// concurrent use. Release it even if it has been lost: until then its slot stays
// taken.
type Lock struct {
	held
	released atomic.Bool // held points to it

	mu     sync.Mutex // guards the fields below, which the first Context sets
	ctx    context.Context
	cancel context.CancelCauseFunc
}

type held = engine.Hidden[engine.HeldLock]

func (l *Lock) hold() engine.Hold    { return engine.Reveal(l.held).Hold }
func (l *Lock) wrap(err error) error { return engine.Reveal(l.held).ID.Wrap(err) }

func acquire(ctx context.Context, l *engine.Lock, wait bool) (*Lock, error) {
	hold, err := l.Engine.Acquire(ctx, l.ID, wait)
	if err != nil {
		return nil, l.ID.Wrap(err)
	}
	acquired := new(Lock)
	acquired.held = engine.Hide(engine.HeldLock{ID: l.ID, Hold: hold, Released: &acquired.released})
	return acquired, nil
}

// Token returns the fencing token. It is greater than that of every earlier
// acquisition of this lock, even one before a power loss. A resource that remembers
// the greatest token it has seen can so refuse a holder that has been superseded.
func (l *Lock) Token() uint64 { return l.hold().Token() }

// Slot returns the number of the slot, counted from 0. A mutex has only slot 0.
func (l *Lock) Slot() int { return l.hold().Slot() }

// Expiry returns the time before which nobody else can get the slot, unless it is
// released. On Redis it moves on with each renewal of the lease, and a holder that has
// lost the lock has until then to stop. On a file, which has no leases, it is zero.
func (l *Lock) Expiry() time.Time { return l.hold().Expiry() }

// Verify returns nil while the lock is held, and otherwise [ErrLost] or
// [ErrReleased], both of which are final. Any other error means that it could not
// tell. It writes nothing, and is cheap enough to call before each step of work.
func (l *Lock) Verify(ctx context.Context) error {
	if l.released.Load() {
		return l.wrap(ErrReleased)
	}
	return l.wrap(l.hold().Verify(ctx))
}

// Context returns a context that ends when the lock is lost or released, with what
// Verify would return as its [context.Cause]. The first call starts a goroutine,
// which ends with the context.
func (l *Lock) Context() context.Context {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx == nil {
		l.ctx, l.cancel = context.WithCancelCause(context.Background())
		if l.released.Load() {
			l.cancel(l.wrap(ErrReleased))
		} else {
			go func() { l.cancel(l.wrap(l.hold().Watch(l.ctx))) }()
		}
	}
	return l.ctx
}

// Tether returns a file to pass to child processes, in [os/exec.Cmd.ExtraFiles]. If
// this process dies, the lock stays held until the last process that has the file
// open has closed it or died. Release, or closing the database, still frees the
// lock at once, and closes the file; the caller must not. An engine that is not a
// file returns [errors.ErrUnsupported].
func (l *Lock) Tether(ctx context.Context) (*os.File, error) {
	if l.released.Load() {
		return nil, l.wrap(ErrReleased)
	}
	file, err := l.hold().Tether(ctx)
	return file, l.wrap(err)
}

// Release gives the slot to the next waiter. It does so even if ctx has ended, so it
// can be deferred. If the database is busy it returns the error, and the release
// follows as soon as it can. Releasing again does nothing.
func (l *Lock) Release(ctx context.Context) error {
	if l.released.Swap(true) {
		return nil
	}
	l.mu.Lock()
	if l.cancel != nil {
		l.cancel(l.wrap(ErrReleased))
	}
	l.mu.Unlock()
	return l.wrap(l.hold().Release(ctx))
}
