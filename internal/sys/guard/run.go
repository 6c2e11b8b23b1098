package guard

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A Command is a program to run under guard, with this process's standard streams.
type Command struct {
	Path   string
	Args   []string // with its own name first
	Env    []string
	Tether *os.File      // inherited by the guard and the command; may be nil
	Grace  time.Duration // between SIGTERM and SIGKILL

	// Kill, once closed, has the command and its descendants killed with no more grace.
	Kill <-chan struct{}
}

// ErrGuardDied means that the guard was killed, and the command therefore too.
var ErrGuardDied = errors.New("the command's guard process died")

// Run runs the command, passes it the signals, and returns its status as a shell
// would. When ctx ends, it stops the command and all its descendants. It does the same
// to what is left of them if the command dies of a signal, or ends after being passed
// SIGINT or SIGTERM; otherwise they are left running.
//
// Run is for one command at a time, in a program that calls [Main] and starts no other
// process meanwhile.
func (c Command) Run(ctx context.Context, signals <-chan os.Signal) (status int, err error) {
	adoptOrphans()
	descendants := newTree()
	descendants.excludeChildren()
	guard, control, err := c.start()
	if err != nil {
		return 0, fmt.Errorf("start the command's guard process: %w", err)
	}
	defer control.Close()
	exited := make(chan error, 1)
	go func() { exited <- guard.Wait() }()
	for stop, kill := ctx.Done(), c.Kill; ; {
		// A write fails only if the guard is gone, which exited is about to say.
		select {
		case sig := <-signals:
			if number, ok := sig.(syscall.Signal); ok && !cameFromTerminal(number) {
				_, _ = control.Write([]byte{byte(number)})
			}
		case <-stop:
			stop = nil
			_, _ = control.Write([]byte{requestStop})
		case <-kill:
			kill = nil
			_, _ = control.Write([]byte{requestKill})
		case err := <-exited:
			return collectResult(control, descendants, err)
		}
	}
}

// collectResult reads the reports of a guard that has exited. If the guard died before
// its last report, collectResult kills the command and its descendants.
func collectResult(control *os.File, descendants *tree, exit error) (status int, err error) {
	var last report
	for reports := json.NewDecoder(control); reports.Decode(&last) == nil && !last.Done; {
	}
	switch {
	case last.Error != "":
		return 0, errors.New(last.Error)
	case last.Done:
		return last.Status, nil
	}
	descendants.add(last.PID)
	descendants.kill(func() bool {
		reap(func(int, unix.WaitStatus) {})
		return true
	})
	return 0, fmt.Errorf("%w (%w), so the command was killed", ErrGuardDied, exit)
}

func (c Command) start() (guard *exec.Cmd, control *os.File, err error) {
	self, err := executable()
	if err != nil {
		return nil, nil, err
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err != nil {
		return nil, nil, err
	}
	unix.CloseOnExec(pair[0])
	unix.CloseOnExec(pair[1])
	defer unix.Close(pair[1])
	control = os.NewFile(uintptr(pair[0]), "guard")
	defer func(control *os.File) {
		if err != nil {
			control.Close()
		}
	}(control)

	// ExtraFiles would replace the descriptors from 3 up that the user may be passing on.
	theirs, err := inheritable(uintptr(pair[1]))
	if err != nil {
		return nil, nil, err
	}
	defer unix.Close(theirs)
	if c.Tether != nil {
		tether, err := inheritable(c.Tether.Fd())
		if err != nil {
			return nil, nil, err
		}
		defer unix.Close(tether)
	}
	guard = &exec.Cmd{
		Path: self, Args: append([]string{os.Args[0], guardFlag, strconv.Itoa(theirs), c.Grace.String(), c.Path}, c.Args...),
		Env: c.Env, Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr,
	}
	return guard, control, guard.Start()
}

// inheritable duplicates fd, without close-on-exec, to a number of 10 or more. Shell
// scripts use the lower numbers.
func inheritable(fd uintptr) (int, error) { return unix.FcntlInt(fd, unix.F_DUPFD, 10) }

// cameFromTerminal guesses whether sig came from the keyboard, in which case the
// command has received it too. Passing it on would be a second Ctrl-C, which makes
// many programs skip their cleanup.
func cameFromTerminal(sig syscall.Signal) bool {
	if sig != unix.SIGINT && sig != unix.SIGQUIT {
		return false
	}
	for fd := range 3 {
		if group, err := unix.IoctlGetInt(fd, unix.TIOCGPGRP); err == nil && group == unix.Getpgrp() {
			return true
		}
	}
	return false
}
