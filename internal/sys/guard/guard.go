package guard

import (
	"encoding/json"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// guardFlag is the first argument of a guard process. After it come the socket's
// descriptor, the grace period, the command's path and the command's arguments.
const guardFlag = "--as-guard"

// Each request from the holder to the guard is one byte: the number of a signal to pass
// on to the command, or one of these.
const (
	requestStop = 0
	requestKill = 255
)

// A report is the JSON message that the guard sends the holder, once when the command
// has started and once when it has ended.
type report struct {
	PID    int
	Done   bool
	Status int
	Error  string
}

// signalStatus plus a signal's number is the status of a command that died of it.
const signalStatus = 128

// Requested reports whether this process was started to be a guard or a [Watchdog].
func Requested() bool { return len(os.Args) >= 6 && os.Args[1] == guardFlag || watchdogRequested() }

// Main runs the guard or the watchdog and exits, if this process was started to be one. Otherwise it
// returns at once. Call it first in main.
func Main() {
	if watchdogRequested() {
		runWatchdog()
		os.Exit(0)
	}
	if !Requested() {
		return
	}
	fd, fdErr := strconv.Atoi(os.Args[2])
	grace, graceErr := time.ParseDuration(os.Args[3])
	if fdErr != nil || graceErr != nil {
		return
	}
	unix.CloseOnExec(fd)
	g := &guard{control: os.NewFile(uintptr(fd), "holder"), grace: grace, descendants: newTree(), childExits: make(chan os.Signal, 1)}
	if err := g.start(os.Args[4], os.Args[5:]); err != nil {
		g.Error = fmt.Sprintf("run %s: %v", os.Args[4], err)
	} else {
		g.sendReport()
		g.watch()
	}
	g.Done = true
	g.sendReport()
	os.Exit(0)
}

type guard struct {
	report
	control     *os.File
	grace       time.Duration
	descendants *tree
	childExits  chan os.Signal

	exited   bool // the command has been reaped, so its id may be another's
	stopping bool // the command has been asked to end, or has died of a signal
}

// sendReport ignores an error, which means that the holder has died.
func (g *guard) sendReport() { _ = json.NewEncoder(g.control).Encode(g.report) }

func (g *guard) start(path string, args []string) (err error) {
	runtime.LockOSThread() // the command dies with the thread that starts it
	adoptOrphans()
	signal.Notify(g.childExits, unix.SIGCHLD)
	// These signals are caught rather than ignored, because the command would inherit
	// an ignored signal.
	for _, sig := range []os.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM} {
		if !signal.Ignored(sig) {
			signal.Notify(make(chan os.Signal, 1), sig)
		}
	}
	attr := &syscall.ProcAttr{Env: os.Environ(), Files: []uintptr{0, 1, 2}, Sys: DieWithParent()}
	err = StartProgram(path, args, func(path string, args []string) (err error) {
		g.PID, err = syscall.ForkExec(path, args, attr)
		return err
	})
	if err != nil {
		return err
	}
	_ = unix.Setpgid(0, 0) // on failure the guard still works, but dies with the holder's group
	return nil
}

// watch carries out the holder's requests until the command has ended. If the command
// is being stopped, watch also waits for its descendants.
func (g *guard) watch() {
	requests := make(chan byte)
	go func() {
		defer close(requests)
		for request := make([]byte, 1); ; requests <- request[0] {
			if _, err := g.control.Read(request); err != nil {
				return
			}
		}
	}()
	var deadline, poll <-chan time.Time
	stop := func() {
		if g.stopping = true; deadline == nil {
			deadline, poll = time.After(g.grace), time.Tick(20*time.Millisecond)
			g.signalAll(unix.SIGTERM)
			g.signalAll(unix.SIGCONT)
		}
	}
	for {
		select {
		case <-g.childExits:
		case <-poll:
		case <-deadline:
			g.kill()
			return
		case request, holderAlive := <-requests:
			switch sig := syscall.Signal(request); {
			case !holderAlive, request == requestKill:
				g.kill()
				return
			case request == requestStop:
				stop()
			default:
				g.signalCommand(sig)
				g.stopping = g.stopping || sig == unix.SIGINT || sig == unix.SIGTERM
			}
		}
		if childless := g.reap(); g.exited {
			if !g.stopping || childless && len(g.descendants.members()) == 0 {
				return
			}
			stop()
		}
	}
}

func (g *guard) signalCommand(sig syscall.Signal) {
	if !g.exited {
		_ = unix.Kill(g.PID, sig)
	}
}

// signalAll signals every descendant, or only the command if processes cannot be
// listed.
func (g *guard) signalAll(sig syscall.Signal) {
	members := g.descendants.members()
	if signalEach(members, sig); len(members) == 0 {
		g.signalCommand(sig)
	}
}

func (g *guard) kill() {
	g.descendants.kill(func() bool {
		g.signalCommand(unix.SIGKILL)
		return g.reap()
	})
}

func (g *guard) reap() (childless bool) {
	return reap(func(pid int, status unix.WaitStatus) {
		if pid != g.PID || g.exited {
			return
		}
		if g.exited, g.Status = true, status.ExitStatus(); status.Signaled() {
			g.stopping, g.Status = true, signalStatus+int(status.Signal())
		}
	})
}
