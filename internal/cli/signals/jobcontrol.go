package signals

import (
	"os"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/sys/rawcall"
	"github.com/rlitego/rlite-go/internal/sys/suspend"
)

// slowStop is how long stopping may take before the user is told why.
const slowStop = time.Second

// notifyOfStop relays the signals of job control.
func notifyOfStop(to chan<- os.Signal) {
	for _, sig := range []syscall.Signal{syscall.SIGTSTP, syscall.SIGTTIN, syscall.SIGTTOU} {
		if !rawcall.Ignored(sig) {
			signal.Notify(to, sig)
		}
	}
}

// handleJobControl puts off the stop that Ctrl-Z asks for, or that a background job gets for
// using the terminal, until the process holds no lock.
func handleJobControl(stops <-chan os.Signal, warn func(string)) {
	for received := range stops {
		// A thread that uses the terminal raises its signal again and again, and the last may
		// be handled only after "fg".
		if sig, _ := received.(syscall.Signal); sig == syscall.SIGTSTP || !inForeground() {
			stop(sig, stops, warn)
		}
	}
}

// stop stops the process once that is safe, unless SIGCONT comes first.
func stop(sig syscall.Signal, stops <-chan os.Signal, warn func(string)) {
	continued := make(chan os.Signal, 1)
	signal.Notify(continued, syscall.SIGCONT)
	defer signal.Stop(continued)
	slow := time.AfterFunc(slowStop, func() { warn("pausing once that holds up no other process") })
	suspend.Outside(func() {
		if slow.Stop(); len(continued) > 0 {
			return
		}
		rawcall.Stop(sig, func() {
			if len(stops) > 0 { // it came before the stop
				<-stops
			}
		})
	})
}

// inForeground reports whether the process may use its terminal.
func inForeground() bool {
	terminal, err := unix.Open("/dev/tty", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(terminal)
	group, err := unix.IoctlGetInt(terminal, unix.TIOCGPGRP)
	return err == nil && group == unix.Getpgrp()
}
