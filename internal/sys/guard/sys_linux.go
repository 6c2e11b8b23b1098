package guard

import (
	"bytes"
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// DieWithParent returns the attributes of a process that is killed when the thread that
// started it ends, on a system that can do that.
func DieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }

// adoptOrphans makes this process a subreaper: the new parent of any descendant whose
// parent dies.
func adoptOrphans() { _ = unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) }

// executable returns a path to the running program that works even after an upgrade
// has replaced its file.
func executable() (string, error) { return "/proc/self/exe", nil }

// processes lists all processes. It returns nothing if /proc belongs to another PID
// namespace, whose ids would name the wrong processes here.
func processes() (all []process) {
	if self, _ := os.Readlink("/proc/self"); self != strconv.Itoa(os.Getpid()) {
		return nil
	}
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		stat, _ := os.ReadFile("/proc/" + entry.Name() + "/stat")
		// The name, which may hold anything, is the second field. See proc_pid_stat(5).
		const third, parentField, startField = 3, 4, 22
		if fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:]); len(fields) > startField-third {
			parent, _ := strconv.Atoi(string(fields[parentField-third]))
			start, _ := strconv.ParseInt(string(fields[startField-third]), 10, 64)
			all = append(all, process{pid, parent, start})
		}
	}
	return all
}
