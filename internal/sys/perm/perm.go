// Package perm gives the files beside a database the database's own access
// rights, so that whoever may use the one may use the others.
package perm

import (
	"io/fs"
	"syscall"

	"golang.org/x/sys/unix"
)

// Copy gives the open file fd the permission bits of like, whatever the umask,
// and as much of its ownership as this process may hand out.
func Copy(fd int, like fs.FileInfo) error {
	if st, ok := like.Sys().(*syscall.Stat_t); ok {
		// Only root may give a file away, and only a member may choose a group.
		if unix.Fchown(fd, int(st.Uid), int(st.Gid)) != nil {
			_ = unix.Fchown(fd, -1, int(st.Gid))
		}
	}
	return unix.Fchmod(fd, uint32(like.Mode().Perm()))
}
