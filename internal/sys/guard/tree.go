package guard

import (
	"errors"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A process is one entry of the system's process list. Its start time distinguishes it
// from a later process with the same id.
type process struct {
	pid, parent int
	start       int64
}

// A tree is the descendants of this process. It remembers those that it has seen, for
// systems where an orphan goes to init.
type tree struct {
	known, excluded map[int]int64 // the start of each process, by its id
}

func newTree() *tree { return &tree{known: map[int]int64{}, excluded: map[int]int64{}} }

func has(set map[int]int64, p process) bool {
	start, ok := set[p.pid]
	return ok && start == p.start
}

// excludeChildren keeps the current children of this process out of the tree. They are
// not the command's: a shell that execs this program leaves it the shell's own
// children.
func (t *tree) excludeChildren() {
	for _, p := range processes() {
		if p.parent == os.Getpid() {
			t.excluded[p.pid] = p.start
		}
	}
}

// add puts a process in the tree, even if it is no longer a descendant.
func (t *tree) add(pid int) {
	for _, p := range processes() {
		if p.pid == pid && pid > 1 {
			t.known[pid] = p.start
		}
	}
}

// members returns the ids of the processes in the tree now, sorted.
func (t *tree) members() (pids []int) {
	var found []process
	children, self := map[int][]process{}, os.Getpid()
	for _, p := range processes() {
		if has(t.known, p) || p.parent == self && !has(t.excluded, p) {
			found = append(found, p)
		} else {
			children[p.parent] = append(children[p.parent], p)
		}
	}
	clear(t.known)
	for i := 0; i < len(found); i++ {
		p := found[i]
		t.known[p.pid], pids, found = p.start, append(pids, p.pid), append(found, children[p.pid]...)
		delete(children, p.pid)
	}
	slices.Sort(pids)
	return pids
}

// freezeRounds bounds kill's attempts to stop the whole tree, which may never succeed
// if a process that cannot be signalled keeps forking.
const freezeRounds = 20

// kill kills every process in the tree, and returns once the tree is empty and reap
// has returned true. If it has no permission to signal a process, it waits for that
// process to end.
func (t *tree) kill(reap func() bool) {
	for pause := time.Millisecond; ; pause = min(2*pause, 250*time.Millisecond) {
		// Stop them all first: a parent that dies between two listings would hide its newest child.
		var stopped []int
		members := t.members()
		for i := 0; i < freezeRounds && !slices.Equal(members, stopped); i++ {
			signalEach(members, unix.SIGSTOP)
			stopped, members = members, t.members()
		}
		signalEach(members, unix.SIGKILL)
		time.Sleep(pause)
		if reap() && len(t.members()) == 0 {
			return
		}
	}
}

func signalEach(pids []int, sig syscall.Signal) {
	for _, pid := range pids {
		_ = unix.Kill(pid, sig) // it has ended, or is not ours to signal
	}
}

// reap calls ended for each child that has exited, and reports whether no child is
// left.
func reap(ended func(pid int, status unix.WaitStatus)) (childless bool) {
	for {
		var status unix.WaitStatus
		switch pid, err := unix.Wait4(-1, &status, unix.WNOHANG, nil); {
		case pid > 0:
			ended(pid, status)
		case !errors.Is(err, unix.EINTR):
			return err != nil
		}
	}
}
