package faults

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/testkit/testproc"
)

// diskCalls are the system calls by which rlite and bbolt change what is on disk.
var diskCalls = map[int32]string{
	unix.SYS_PWRITE64: "pwrite", unix.SYS_FTRUNCATE: "ftruncate", unix.SYS_FALLOCATE: "fallocate",
	unix.SYS_FSYNC: "fsync", unix.SYS_FDATASYNC: "fdatasync", unix.SYS_MSYNC: "msync",
	unix.SYS_RENAMEAT: "rename", unix.SYS_RENAMEAT2: "rename", unix.SYS_UNLINKAT: "unlink", unix.SYS_LINKAT: "link",
}

// A call is a system call that a child is about to make: struct seccomp_notif.
type call struct {
	id     uint64
	thread uint32
	_      uint32
	number int32
	_      uint32
	_      uint64
	args   [6]uint64
}

func (c *call) name() string { return diskCalls[c.number] }

func (c *call) isSync() bool {
	return c.name() == "fsync" || c.name() == "fdatasync" || c.name() == "msync" && c.args[2]&unix.MS_SYNC != 0
}

// file names the file whose descriptor is the call's first argument.
func (c *call) file() string { return fmt.Sprintf("/proc/%d/fd/%d", c.thread, c.args[0]) }

// A verdict is the answer to a call: struct seccomp_notif_resp.
type verdict struct {
	id    uint64
	_     int64
	errno int32
	flags uint32
}

var (
	proceed = verdict{flags: unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE}
	pretend = verdict{} // it succeeds without being made
)

func failWith(errno unix.Errno) verdict { return verdict{errno: -int32(errno)} }

// intercept returns a way to start children whose disk calls wait for decide, one
// call at a time. It sees the real calls, bbolt's too, so the code under test has
// no say in what counts as synced. It needs no privilege.
func intercept(t *testing.T, decide func(*call) verdict) (launch func(*exec.Cmd) *testproc.Child) {
	// Children inherit the filter from the thread that starts them.
	jobs, ready := make(chan func()), make(chan error)
	var listener int
	go func() {
		runtime.LockOSThread() // for good: a filter cannot be taken off
		var err error
		listener, err = filterThisThread()
		ready <- err
		for job := range jobs {
			job()
		}
	}()
	if err := <-ready; err != nil {
		t.Fatalf("install a seccomp filter with a listener (Linux 5.5 or later): %v", err)
	}
	quit, quitting, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := serve(listener, int(quit.Fd()), decide); err != nil {
			t.Errorf("intercept system calls: %v", err)
		}
		unix.Close(listener)
	})
	t.Cleanup(func() {
		quitting.Close()
		serving.Wait()
		quit.Close()
		close(jobs)
	})
	return func(cmd *exec.Cmd) *testproc.Child {
		started := make(chan *testproc.Child)
		jobs <- func() {
			defer close(started)
			started <- testproc.Launch(t, cmd)
		}
		child := <-started
		if child == nil {
			t.FailNow()
		}
		return child
	}
}

func filterThisThread() (listener int, err error) {
	program := []unix.SockFilter{{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}} // the call's number
	for number := range diskCalls {
		program = append(program,
			unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: uint32(number), Jf: 1},
			unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_USER_NOTIF})
	}
	program = append(program, unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW})
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return 0, err
	}
	filter := unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
	fd, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_NEW_LISTENER, uintptr(unsafe.Pointer(&filter)))
	if errno != 0 {
		return 0, errno
	}
	return int(fd), nil
}

func serve(listener, quit int, decide func(*call) verdict) error {
	ioctl := func(request uintptr, arg unsafe.Pointer) error {
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(listener), request, uintptr(arg)); errno != 0 {
			return errno
		}
		return nil
	}
	for {
		fds := []unix.PollFd{{Fd: int32(listener), Events: unix.POLLIN}, {Fd: int32(quit), Events: unix.POLLIN}}
		_, err := unix.Poll(fds, -1)
		if fds[1].Revents != 0 {
			return nil
		}
		// A signal can make poll report POLLERR, and receiving would then block and miss quit.
		if err == nil && fds[0].Revents&unix.POLLIN == 0 {
			continue
		}
		var c call
		if err == nil {
			err = ioctl(unix.SECCOMP_IOCTL_NOTIF_RECV, unsafe.Pointer(&c))
		}
		if err == nil {
			v := decide(&c)
			for v.id, err = c.id, unix.EINTR; errors.Is(err, unix.EINTR); {
				err = ioctl(unix.SECCOMP_IOCTL_NOTIF_SEND, unsafe.Pointer(&v))
			}
		}
		// ENOENT: the caller was killed, or was interrupted and will call again.
		if err != nil && !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.ENOENT) {
			return err
		}
	}
}
