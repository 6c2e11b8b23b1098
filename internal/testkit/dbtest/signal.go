package dbtest

import (
	"os"
	"os/signal"
	"syscall"
	"testing"
)

// WantNoSIGPIPE fails the test if fn raises SIGPIPE in its own goroutine.
func WantNoSIGPIPE(t testing.TB, fn func()) {
	t.Helper()
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGPIPE)
	fn()
	signal.Stop(signals) // waits for signals that are on their way
	if len(signals) > 0 {
		t.Error("the process got SIGPIPE")
	}
}
