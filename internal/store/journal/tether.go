package journal

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// A Tether is an [Owner] that child processes can inherit: it is alive while any
// process has its file open, or until Cut. It never holds the write lock, so
// children that outlive their parent block nobody's transactions.
type Tether struct {
	Owner Owner
	File  *os.File // the journal, read-only

	locks ranges
}

// NewTether returns a new, living owner.
func (j *Journal) NewTether() (*Tether, error) {
	file, err := os.OpenFile(j.path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	t := &Tether{Owner: newOwner(), File: file, locks: ranges{file: file}}
	info, err := file.Stat()
	if err == nil && !os.SameFile(info, j.info) {
		err = fmt.Errorf("%s was replaced: %w", j.path, os.ErrNotExist)
	}
	if err == nil {
		err = t.locks.set(unix.F_RDLCK, int64(t.Owner), 1)
	}
	if err != nil {
		t.Cut()
		return nil, err
	}
	return t, nil
}

// Cut ends the owner's life, whoever has inherited the file, and closes it here.
func (t *Tether) Cut() { t.locks.close() }
