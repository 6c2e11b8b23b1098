package faults

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// In this workload callers number their requests, send some as bodies, and often
// cancel. Workers echo them. The notes are
//
//	ran LIFE NUMBER        when a handler starts
//	answered LIFE NUMBER
//	unrun LIFE NUMBER      after a failure which said that the request did not run
var _ = register(workload{
	name:       "rpc",
	roles:      []func(context.Context, *actor) error{makesCalls, makesCalls, makesCalls, servesCalls, servesCalls},
	afterKills: checkCalls,
})

func makesCalls(ctx context.Context, a *actor) error {
	for number := 0; a.more() && a.rand.IntN(500) > 0; number++ {
		want := messageID{a.Life, number}.payload()
		request := rpc.Message{Payload: want}
		if cut := min(len(want), 20); a.rand.IntN(4) == 0 {
			request = rpc.Message{Payload: want[:cut], Body: bytes.NewReader(want[cut:])}
		}
		short, cancel := a.impatient(ctx)
		response, err := a.db.Endpoint("e").Do(short, request, rpc.WithPickupTimeout(time.Microsecond<<(6+a.rand.IntN(14))))
		cancel()
		switch {
		case err == nil:
			if got, err := io.ReadAll(response.Reader()); err != nil || !bytes.Equal(got, want) {
				return fmt.Errorf("%.40q was answered with %.40q: %w", want, got, err)
			}
			a.note("answered", a.Life, number)
		case !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, rpc.ErrNotCollected) && !errors.Is(err, rpc.ErrWorkerDied):
			return err
		case !rpc.MayHaveRun(err):
			a.note("unrun", a.Life, number)
		}
	}
	return nil
}

func servesCalls(ctx context.Context, a *actor) error {
	return a.db.Endpoint("e").Serve(ctx, func(ctx context.Context, request rpc.Content) (rpc.Message, error) {
		var m messageID
		if _, err := fmt.Sscan(string(request.Payload), &m.life, &m.number); err != nil {
			return rpc.Message{}, err
		}
		if a.note("ran", m.life, m.number); m.number%10 == 0 {
			select {
			case <-ctx.Done():
			case <-time.After(2 * time.Millisecond):
			}
		}
		return rpc.Message{Payload: request.Payload, Body: request.Body}, nil
	}, rpc.WithConcurrency(1+a.rand.IntN(3)))
}

// checkCalls verifies that no request ran twice, that callers were told the truth, and
// that nothing is left of any call.
func checkCalls(ctx context.Context, db *rlite.DB, h history) error {
	ran, answered := map[messageID]bool{}, 0
	for _, n := range h.all("ran") {
		m := messageID{n.n[0], n.n[1]}
		if ran[m] {
			return fmt.Errorf("%v ran twice", m)
		}
		ran[m] = true
	}
	for _, n := range h {
		if m := (messageID{n.n[0], n.n[1]}); ran[m] == (n.what == "unrun") {
			return fmt.Errorf("the caller of %v noted %q, and that it ran is %v", m, n.what, ran[m])
		}
		if n.what == "answered" {
			answered++
		}
	}
	if answered == 0 {
		return errors.New("no call was answered")
	}
	if _, err := db.Endpoint("e").TryCollect(ctx); !errors.Is(err, rpc.ErrNoRequest) {
		return errors.Join(errors.New("a request has outlived its caller"), err)
	}
	return nil
}
