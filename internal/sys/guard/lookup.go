package guard

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"syscall"
)

// defaultPath is searched when $PATH is not set, as it is by execvp(3).
const defaultPath = "/bin:/usr/bin"

// shell runs the scripts that have no "#!" line.
const shell = "/bin/sh"

// LookPath finds a program as execvp(3) does. Unlike [exec.LookPath], it accepts relative
// and empty entries in $PATH, has a default for $PATH, and reports a file that lacks the
// permission to execute as such.
func LookPath(name string) (string, error) {
	if name == "" || strings.Contains(name, "/") {
		return exec.LookPath(name)
	}
	search, isSet := os.LookupEnv("PATH")
	if !isSet {
		search = defaultPath
	}
	var denied error
	for dir := range strings.SplitSeq(search, ":") {
		path, err := exec.LookPath(cmp.Or(dir, ".") + "/" + name)
		if err == nil {
			return path, nil
		}
		if e, ok := errors.AsType[*exec.Error](err); ok && denied == nil && errors.Is(err, fs.ErrPermission) {
			if _, statErr := os.Stat(e.Name); statErr == nil { // otherwise it is the folder that is closed to us
				denied = err
			}
		}
	}
	return "", cmp.Or(denied, error(&exec.Error{Name: name, Err: exec.ErrNotFound}))
}

// StartProgram calls start with a program's path and its arguments, its own name first.
// If the kernel refuses the program because it is a script with no "#!" line, StartProgram
// calls start again to have the shell run it, as execvp(3) does.
func StartProgram(path string, args []string, start func(path string, args []string) error) error {
	err := start(path, args)
	if !errors.Is(err, syscall.ENOEXEC) || !isText(path) {
		return err
	}
	return start(shell, append([]string{shell, "--", path}, args[1:]...))
}

// isText reports whether the first line of a file has no NUL byte. A program for another
// processor has one, and the shell must not read commands from it.
func isText(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	start := make([]byte, 256)
	n, _ := file.Read(start) // an empty script is text too
	line, _, _ := bytes.Cut(start[:n], []byte("\n"))
	return bytes.IndexByte(line, 0) < 0
}
