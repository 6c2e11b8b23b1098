package main

import (
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// samplePause is the pause between two samples of the write lock. A watcher that spun
// would take a processor from the parties.
const samplePause = 200 * time.Microsecond

// A holdTimer finds the longest hold of the write lock in a series of samples. A hold lasts
// from the first to the last of consecutive samples with the same holder and journal tail.
// So it reads short by up to two pauses, and a hold that commits twice counts as two.
type holdTimer struct {
	state          journal.LockState
	since, longest time.Duration
}

// add takes a sample that was made between two readings of the clock. With both, a delay
// of the watcher itself cannot lengthen a hold.
func (h *holdTimer) add(before time.Duration, state journal.LockState, after time.Duration) {
	if state != h.state {
		h.state, h.since = state, after
	} else if state.Holder != 0 {
		h.longest = max(h.longest, before-h.since)
	}
}

// watchLock samples rlite's write lock until stop, which returns the longest hold by any
// process. A party must have the database open throughout. Other systems get no figure.
func (t *trial) watchLock() (stop func() figures) {
	nothing := func() figures { return figures{} }
	if t.endpoint.System != sysRlite || t.err() != nil {
		return nothing
	}
	probe, err := journal.OpenProbe(t.endpoint.Address + boltfile.JournalSuffix)
	if !t.check(err) {
		return nothing
	}
	var stopped atomic.Bool
	longest := make(chan time.Duration)
	go func() {
		var timer holdTimer
		for !stopped.Load() {
			timer.add(journal.Now(), probe.Sample(), journal.Now())
			journal.Sleep(samplePause)
		}
		longest <- timer.longest
	}()
	return func() figures {
		stopped.Store(true)
		hold := <-longest
		t.check(probe.Close())
		return figures{longestHold.name: hold.Seconds() * 1e3}
	}
}

// largestResidentSet returns, in MiB, the most memory that any one of the trial's parties
// and servers has had resident, mapped files included. It needs Linux.
func (t *trial) largestResidentSet() float64 {
	var pids []int
	for _, p := range t.parties {
		pids = append(pids, p.child.PID())
	}
	for _, s := range t.servers {
		pids = append(pids, s.PID())
	}
	largest := 0.0
	for _, pid := range pids {
		var kibibytes float64
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
		if err == nil {
			_, peak, _ := strings.Cut(string(status), "VmHWM:")
			_, err = fmt.Sscan(peak, &kibibytes)
		}
		if err != nil {
			t.fail(fmt.Errorf("read the peak memory of process %d: %w", pid, err))
		}
		largest = max(largest, kibibytes/1024)
	}
	return largest
}
