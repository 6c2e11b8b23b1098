package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/peers/servers"
)

// trialTimeout ends a trial that hangs, as one that lost its last message would.
const trialTimeout = 2 * time.Minute

// A trial is one contender's one turn at a row. It is not safe for concurrent use.
//
// Its first error sticks: after it, every step returns at once and t.err
// reports it. So a contender is written as a plain list of steps.
type trial struct {
	*suite
	row       row
	contender contender

	ctx  context.Context
	fail context.CancelCauseFunc
	dir  string // the trial's own, removed afterwards

	// endpoint is where the parties started from now on connect.
	endpoint endpoint
	servers  []*servers.Server
	parties  []*process

	count   int     // the amount of work; see paced
	atMost  bool    // count can go no higher
	elapsed float64 // seconds that count took; zero in a trial of fixed size
}

func (t *trial) run(ctx context.Context) (figures, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, trialTimeout+4*t.scale.trial, errors.New("the trial timed out"))
	defer cancel()
	t.ctx, t.fail = context.WithCancelCause(ctx)
	defer t.fail(nil)
	var err error
	if t.dir, err = os.MkdirTemp(t.scratch, ""); err != nil {
		return nil, err
	}
	defer os.RemoveAll(t.dir)

	f, err := t.contender.run(t)
	t.check(err)
	for _, p := range t.parties {
		p.requestExit()
	}
	for _, p := range t.parties {
		p.reap()
	}
	for _, s := range t.servers {
		t.check(s.Close())
	}
	return f, t.err()
}

// check fails the trial if err is not nil, and reports whether it is still sound.
func (t *trial) check(err error) bool {
	if err != nil {
		t.fail(err)
	}
	return t.err() == nil
}

func (t *trial) err() error { return context.Cause(t.ctx) }

// paced returns how many units of work to do, from least to most. The trial
// must then call took, so that the next one can last as long as the scale says.
func (t *trial) paced(least, most int) int {
	t.count = min(max(t.count, least), most)
	t.atMost = t.count == most
	return t.count
}

func (t *trial) took(seconds float64) { t.elapsed = seconds }

// scaled returns a fixed number of messages at the run's scale.
func (t *trial) scaled(n int) int { return max(n/t.scale.divisor, 1) }

// scaledClients returns a number of subscribers, processes or patterns at the run's scale.
// Only the smoke test reduces it.
func (t *trial) scaledClients(n int) int { return max(n/t.scale.clientDivisor, min(n, 2)) }

// sleep waits for d, or until the trial fails.
func (t *trial) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-t.ctx.Done():
	}
}

// adopt takes what servers.StartRedis or StartNATS returned. The server becomes
// the endpoint's address and is closed with the trial.
func (t *trial) adopt(s *servers.Server, err error) {
	if err != nil {
		t.fail(err)
		return
	}
	t.servers = append(t.servers, s)
	t.endpoint.Address = s.Addr()
}

// await waits until each party is blocked in party.ready.
func (t *trial) await(parties ...*process) {
	for _, p := range parties {
		if !p.waiting && p.next().Kind != eventReady {
			t.fail(fmt.Errorf("%s finished when it should have been ready", p.name))
		}
		p.waiting = true
	}
}

// release waits until all the parties are ready, then lets them go in order.
func (t *trial) release(parties ...*process) {
	t.await(parties...)
	for _, p := range parties {
		p.proceed()
	}
}

// collect waits until the parties' roles have returned, and returns their
// figures. They stay connected until the trial ends, so that one party's
// closing down cannot slow another's work.
func (t *trial) collect(parties ...*process) reports {
	var all reports
	for _, p := range parties {
		e := p.next()
		if e.Kind != eventDone {
			t.fail(fmt.Errorf("%s was ready when it should have finished", p.name))
		}
		all = append(all, e.Figures)
	}
	return all
}

// reports are the figures of one or more parties.
type reports []figures

func (rs reports) values(name string) []float64 {
	values := make([]float64, len(rs))
	for i, f := range rs {
		values[i] = f[name]
	}
	return values
}

func (rs reports) min(name string) float64 { return slices.Min(rs.values(name)) }
func (rs reports) max(name string) float64 { return slices.Max(rs.values(name)) }
