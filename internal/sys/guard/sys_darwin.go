package guard

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// DieWithParent returns the attributes of a process that is killed when the thread that
// started it ends, on a system that can do that. macOS cannot.
func DieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{} }

// adoptOrphans does nothing: on macOS an orphan always becomes a child of launchd.
func adoptOrphans() {}

func executable() (string, error) { return os.Executable() }

func processes() (all []process) {
	list, _ := unix.SysctlKinfoProcSlice("kern.proc.all")
	for i := range list {
		p := &list[i]
		all = append(all, process{int(p.Proc.P_pid), int(p.Eproc.Ppid), p.Proc.P_starttime.Nano()})
	}
	return all
}
