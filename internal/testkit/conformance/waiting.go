package conformance

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite"
)

// A fixture is one test, with two handles on a database of its own.
type fixture struct {
	*testing.T
	ctx       context.Context
	db, other *rlite.DB
}

func runWithFixtures[T ~struct{ fixture }](t *testing.T, newDB Opener, tests map[string]func(T)) {
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			open := newDB(t)
			test(T{fixture{t, dbtest.Context(t), open(), open()}})
		})
	}
}

func (t fixture) is(err, want error) {
	t.Helper()
	dbtest.WantError(t.T, err, want)
}

// errorOf drops a call's value.
func errorOf[T any](_ T, err error) error { return err }

// A watchedContext tells when a call first asks for Done, as it must to sleep.
type watchedContext struct {
	context.Context
	asked func()
}

func (c watchedContext) Done() <-chan struct{} {
	c.asked()
	return c.Context.Done()
}

// blocked starts a call that has to wait, and returns a function that gives its
// result.
func (t fixture) blocked(ctx context.Context, call func(context.Context) error) func() error {
	t.Helper()
	asked, done := make(chan struct{}), make(chan error, 1)
	go func() { done <- call(watchedContext{ctx, sync.OnceFunc(func() { close(asked) })}) }()
	select {
	case <-asked:
	case err := <-done:
		t.Fatalf("a call that should wait returned %v", err)
	}
	select {
	case err := <-done:
		t.Fatalf("a call that should go on waiting returned %v", err)
	case <-time.After(20 * time.Millisecond):
	}
	return func() error { return <-done }
}
