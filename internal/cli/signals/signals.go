// Package signals makes the program behave under signals as shells expect: it cleans up and
// then dies by the signal, and it stops for job control only while it holds no lock.
package signals

import (
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// A Handler handles the signals of the process.
type Handler struct {
	first         atomic.Int32   // the first signal that asked the program to end, or 0
	ignoredSIGINT bool           // from the start, as in a script's background job
	early         chan os.Signal // has the first signal before first is set
	ends, stops   chan os.Signal // keep a signal until Handle has been called
	installed     chan struct{}
}

// Catch starts to catch signals, which then wait for [Handle]. Each signal takes a round trip to
// another thread to set up, so Catch does that in the background.
func Catch() { handler() }

var handler = sync.OnceValue(func() *Handler {
	h := &Handler{
		ignoredSIGINT: signal.Ignored(syscall.SIGINT), installed: make(chan struct{}),
		early: make(chan os.Signal, 1), ends: make(chan os.Signal, 1), stops: make(chan os.Signal, 1),
	}
	go func() {
		// With a SIGPIPE handler, a write to a broken pipe fails with EPIPE. The signal
		// does not mean that standard output is closed: a write to the FIFO of a dead
		// subscriber raises it too. It is not ignored, because children would inherit that.
		signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
		NotifyOfEnd(h.ends)
		NotifyOfEnd(h.early)
		notifyOfStop(h.stops)
		close(h.installed)
	}()
	return h
})

// Handle calls cancel at the first SIGINT, SIGTERM or SIGHUP. A later SIGINT kills the process as
// usual. A later SIGTERM or SIGHUP does not, since timeout(1) and a closing terminal send those
// twice. warn prints a diagnostic.
//
// A process calls Handle once, and [Handler.Installed] before it starts anything that needs
// cleaning up.
func Handle(cancel func(syscall.Signal), warn func(string)) *Handler {
	h := handler()
	go handleJobControl(h.stops, warn)
	go func() {
		h.Installed()
		number, _ := (<-h.ends).(syscall.Signal)
		h.first.Store(int32(number))
		notifyOfTermination(make(chan os.Signal, 1))
		signal.Stop(h.ends)
		signal.Stop(h.early)
		cancel(number)
	}()
	return h
}

// Installed returns once the signals are being handled.
func (h *Handler) Installed() { <-h.installed }

// NotifyOfEnd relays the signals that ask the program to end.
func NotifyOfEnd(to chan<- os.Signal) {
	signal.Notify(to, syscall.SIGINT)
	notifyOfTermination(to)
}

func notifyOfTermination(to chan<- os.Signal) {
	signal.Notify(to, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		signal.Notify(to, syscall.SIGHUP)
	}
}

// Received returns the first signal that asked the program to end, or 0.
func (h *Handler) Received() syscall.Signal { return syscall.Signal(h.first.Load()) }

// WasSent reports whether a signal to end has been sent, even if it has yet to be handled.
// Pending signals are delivered lowest first, so it sends a higher one and waits for that.
func (h *Handler) WasSent() bool {
	marker := make(chan os.Signal, 1)
	signal.Notify(marker, syscall.SIGWINCH)
	if syscall.Kill(os.Getpid(), syscall.SIGWINCH) == nil {
		select {
		case <-marker:
		case <-time.After(100 * time.Millisecond): // the signal is blocked
		}
	}
	signal.Stop(marker) // it waits for the deliveries that are under way
	return len(h.early) > 0
}

// Raise ends the process by the signal that it has received. A shell that got the same SIGINT
// goes on with its script unless its child dies of it. Raise returns if the signal cannot kill
// this process.
func (h *Handler) Raise() {
	sig := h.Received()
	if sig == syscall.SIGINT && h.ignoredSIGINT || os.Getpid() == 1 {
		return
	}
	signal.Reset(sig)
	if syscall.Kill(os.Getpid(), sig) == nil {
		time.Sleep(time.Second) // another thread may be the one that takes the signal
	}
}
