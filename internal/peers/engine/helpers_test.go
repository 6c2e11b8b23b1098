package engine

import (
	"errors"
	"reflect"
	"sync"
	"testing"
	"time"
)

// shortLease is for tests that wait for a lease to run out. Those that need it kept
// hold on a machine that stalls for up to half of it.
const shortLease = 5 * time.Second

// wraps fails unless err is each of the wanted errors.
func wraps(t *testing.T, err error, wanted ...error) {
	t.Helper()
	for _, want := range wanted {
		if !errors.Is(err, want) {
			t.Fatalf("got the error %v, want %v", err, want)
		}
	}
}

func same[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got  %+v\nwant %+v", got, want)
	}
}

// failure drops a call's value.
func failure[T any](_ T, err error) error { return err }

// inBackground starts a call, and returns a function that waits for its result.
func inBackground[T any](call func() (T, error)) func() (T, error) {
	result := sync.OnceValues(call)
	go func() { _, _ = result() }()
	return result
}

// started is inBackground for a call without a value.
func started(call func() error) func() error {
	result := inBackground(func() (struct{}, error) { return struct{}{}, call() })
	return func() error { return failure(result()) }
}
