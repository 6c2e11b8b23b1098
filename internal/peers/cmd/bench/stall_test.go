package main

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store/journal"
)

func TestHoldTimer(t *testing.T) {
	type state = journal.LockState
	free, held, committed, other := state{Tail: 1}, state{Holder: 7, Tail: 1}, state{Holder: 7, Tail: 2}, state{Holder: 8, Tail: 1}
	for name, c := range map[string]struct {
		samples []state
		want    time.Duration
	}{
		"never held":       {[]state{{}, {}, free, free}, 0},
		"one hold":         {[]state{free, held, held, held, free}, 19},
		"released between": {[]state{held, held, free, held, held}, 9},
		"two transactions": {[]state{held, held, committed, committed}, 9},
		"two holders":      {[]state{held, held, held, other, other}, 19},
	} {
		var timer holdTimer
		for i, s := range c.samples {
			at := time.Duration(10 * i)
			timer.add(at, s, at+1)
		}
		if timer.longest != c.want {
			t.Errorf("%s: longest hold %d, want %d", name, timer.longest, c.want)
		}
	}
}

func TestProbeSeesTheWriteLock(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	path := filepath.Join(t.TempDir(), "journal")
	for _, size := range []int{0, journal.HeaderSize} {
		must(os.WriteFile(path, make([]byte, size), 0o600))
		if _, err := journal.OpenProbe(path); !errors.Is(err, journal.ErrHeader) {
			t.Errorf("a file of %d zeros: error %v, want ErrHeader", size, err)
		}
	}
	j, _, err := journal.Open(path, nil, time.Minute)
	must(err)
	defer j.Close()
	like, err := os.Stat(path)
	must(err)
	must(j.Format(journal.Setup{SegmentSize: journal.MinSize, Like: like}))
	probe, err := journal.OpenProbe(path)
	must(err)
	defer probe.Close()

	must(j.Lock(t.Context()))
	if s := probe.Sample(); s.Holder.PID() != os.Getpid() || s.Tail != j.Tail() {
		t.Errorf("sample %+v, want this process and the tail %v", s, j.Tail())
	}
	j.Unlock()
	if s := probe.Sample(); s.Holder != 0 {
		t.Errorf("sample %+v after Unlock, want no holder", s)
	}
}
