package store

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// retryPause is the pause between two background attempts of a cleanup transaction.
const retryPause = 50 * time.Millisecond

// CleanUp is Update for releasing something that others may be waiting for. It runs fn
// even if ctx has ended. If the transaction fails, CleanUp returns the error and
// retries in the background until it commits, the handle is closed or the database is
// lost. So fn must be safe to run again, also after CleanUp has returned.
func (s *Store) CleanUp(ctx context.Context, fn func(*Tx) error) error {
	err := s.Update(ctx, fn)
	if err != nil && ctx.Err() != nil {
		return s.CleanUpBriefly(fn)
	}
	return s.keepTrying(err, fn)
}

// CleanUpBriefly is CleanUp for a caller who waits no longer than [CleanupTimeout].
func (s *Store) CleanUpBriefly(fn func(*Tx) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), CleanupTimeout)
	defer cancel()
	err := s.Update(ctx, fn)
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("%w: no turn to write within %v", ErrBusy, CleanupTimeout)
	}
	return s.keepTrying(err, fn)
}

// keepTrying retries fn in the background, unless err, the result of its first
// attempt, is final.
func (s *Store) keepTrying(err error, fn func(*Tx) error) error {
	final := func(err error) bool {
		return err == nil || errors.Is(err, ErrClosed) || errors.Is(err, ErrLost) || errors.Is(err, ErrReadOnly)
	}
	if final(err) {
		return err
	}
	s.cleanups.Add(1)
	s.Go(func(ctx context.Context) {
		for {
			if err := s.Update(ctx, fn); err == nil {
				s.cleanups.Add(-1)
				return
			} else if final(err) {
				return
			}
			select {
			case <-ctx.Done():
				return
			case <-time.After(retryPause):
			}
		}
	})
	return fmt.Errorf("%w (trying on in the background)", err)
}

// Go runs fn in a goroutine that Close waits for, with a context that ends with the
// handle. It does nothing once the handle has ended. It is not for use inside a
// transaction.
func (s *Store) Go(fn func(context.Context)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended.Load() == nil {
		s.background.Go(func() { fn(lifetime{context.Background(), s.done}) })
	}
}

// A lifetime is a context that ends when done is closed.
type lifetime struct {
	context.Context
	done <-chan struct{}
}

func (l lifetime) Done() <-chan struct{} { return l.done }

func (l lifetime) Err() error {
	select {
	case <-l.done:
		return context.Canceled
	default:
		return nil
	}
}
