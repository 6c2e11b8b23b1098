package journal

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Observe opens the journal at path for reading only. The result is not a handle: it takes no
// lock, and the handles do not know of it. It can use ReadLeftover if the journal is not in use,
// and otherwise Attach and become the parent of a private journal.
func Observe(path string) (*Journal, error) {
	const flags = os.O_RDONLY | unix.O_NOFOLLOW | unix.O_NONBLOCK
	j := newJournal(path, 0)
	j.observer = true
	var err error
	if j.file, err = os.OpenFile(path, flags, 0); err == nil {
		j.info, err = j.file.Stat()
	}
	if err == nil && !j.info.Mode().IsRegular() {
		err = fmt.Errorf("%s is not a regular file", path)
	}
	if err == nil {
		j.locks.file, err = os.OpenFile(path, flags, 0)
	}
	if err != nil {
		j.Close()
		return nil, err
	}
	return j, nil
}

// InUse reports whether any handle has the journal open, or is opening or closing it.
func (j *Journal) InUse() bool {
	found, _, _ := j.locks.other(0, 0) // where locks fail, nobody can have opened it
	return found
}

// Created reports whether Open made the file.
func (j *Journal) Created() bool { return j.created }

// Claimed reports whether some handle has a [Claim] on the database file at path. It takes none
// itself, and so cannot tell where claims are files.
func Claimed(path string) bool {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return false
	}
	defer file.Close()
	found, _, err := (&ranges{file: file}).other(0, 1)
	return found && err == nil && !claimByFile
}
