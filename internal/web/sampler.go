package web

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/rlite"
)

const (
	idleInterval = 10 * time.Second // between samples that nobody has asked for, which feed the plots
	readTimeout  = time.Minute
	// After a sample the sampler rests for restFactor times as long as that took, so that it has the
	// write lock for a small part of the time however large the database is.
	restFactor = 20
	// shortRest is the longest rest that a request waits out. During a longer one it gets the last sample.
	shortRest = 100 * time.Millisecond
)

var errNoAnswer = errors.New("the database is taking long to answer")

// A sampler reads the database for all requests.
type sampler struct {
	source     Source
	stuckAfter time.Duration
	wanted     chan struct{} // has a value if a request waits for a sample

	mu        sync.Mutex // guards the fields below
	good      *sample    // the last that was read, or nil
	err       error      // of the last try
	tried     time.Time  // when the last try began
	restUntil time.Time
	done      chan struct{} // closed when the next try ends
}

func newSampler(source Source, stuckAfter time.Duration) *sampler {
	return &sampler{source: source, stuckAfter: stuckAfter, wanted: make(chan struct{}, 1), done: make(chan struct{})}
}

func (s *sampler) run(ctx context.Context) {
	for ctx.Err() == nil {
		rest := s.take(ctx)
		select {
		case <-time.After(rest):
		case <-ctx.Done():
		}
		select {
		case <-s.wanted:
		case <-time.After(idleInterval - rest):
		case <-ctx.Done():
		}
	}
}

// take reads a sample, and returns how long to rest.
func (s *sampler) take(ctx context.Context) time.Duration {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	start := time.Now()
	var info rlite.Info
	err := s.source(func(db *rlite.DB) (err error) {
		info, err = db.Info(ctx)
		return err
	})
	rest, good := time.Second, s.good // no other goroutine changes good
	if err == nil {
		rest = min(restFactor*time.Since(start), idleInterval)
		good = newSample(&info, time.Now(), s.stuckAfter, good)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.good, s.err, s.tried, s.restUntil = good, err, start, time.Now().Add(rest)
	close(s.done)
	s.done = make(chan struct{})
	return rest
}

// get returns a sample that is at most maxAge old, or the last one during a long rest. With an
// error it returns the last sample that was read, which may be nil.
func (s *sampler) get(ctx context.Context, maxAge time.Duration) (*sample, error) {
	for oldest := time.Now().Add(-maxAge); ; {
		s.mu.Lock()
		good, err, done := s.good, s.err, s.done
		enough := !s.tried.Before(oldest) || time.Until(s.restUntil) > shortRest
		s.mu.Unlock()
		if enough {
			return good, err
		}
		select {
		case s.wanted <- struct{}{}:
		default:
		}
		select {
		case <-done:
		case <-ctx.Done():
			if err == nil {
				err = errNoAnswer
			}
			return good, err
		}
	}
}
