package guard

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"syscall"
)

// watchdogFlag is the only argument of a watchdog process.
const watchdogFlag = "--as-watchdog"

// A Watchdog is a second copy of this program, which kills some process groups when this process ends.
// Unlike a guard it serves any number of commands, but misses a process that leaves its group.
//
// It reads lines from a pipe: the id of a group to kill, or the negative id of one to forget. The end of the
// pipe tells it of the death.
type Watchdog struct{ pipe io.Writer }

// StartWatchdog starts a Watchdog, which lasts as long as this process.
func StartWatchdog() (*Watchdog, error) {
	self, err := executable()
	if err != nil {
		return nil, err
	}
	// In a group of its own, it survives a signal to the whole of this one.
	cmd := &exec.Cmd{Path: self, Args: []string{os.Args[0], watchdogFlag}, SysProcAttr: &syscall.SysProcAttr{Setpgid: true}}
	pipe, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("start the process that would stop commands if this one is killed: %w", err)
	}
	go func() { _ = cmd.Wait() }() // it has been killed, and commands then run without it
	return &Watchdog{pipe}, nil
}

// Watch has a process group killed if this process ends before it calls forget.
func (w *Watchdog) Watch(group int) (forget func()) {
	_, _ = fmt.Fprintln(w.pipe, group) // fails only if the watchdog has been killed
	return func() { _, _ = fmt.Fprintln(w.pipe, -group) }
}

func watchdogRequested() bool { return len(os.Args) == 2 && os.Args[1] == watchdogFlag }

func runWatchdog() {
	groups := map[int]bool{}
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		if group, _ := strconv.Atoi(lines.Text()); group > 1 { // to kill, -1 means every process
			groups[group] = true
		} else {
			delete(groups, -group)
		}
	}
	for group := range groups {
		_ = syscall.Kill(-group, syscall.SIGKILL) // it may have ended
	}
}
