package boltfile

import (
	"context"
	"errors"
	"io/fs"
	"math"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// longRun is how many free pages in a row can take any leaf: bbolt needs them contiguous,
// and a leaf can have five chunks.
const longRun = 5 * (ChunkSize + pageSize) / pageSize

// FreeBytes returns the size of the free pages: all of them, and those that can be relied
// on to take new data of any shape.
func (f *File) FreeBytes() (all, usable int64, err error) {
	err = f.Guard(func() error {
		c := newPageChecker(context.Background(), f, 0)
		_, freelist := c.meta()
		if freelist == noFreelist {
			return nil
		}
		free, run := c.freelist(freelist), 0
		for i, id := range free {
			if run++; i+1 == len(free) || free[i+1] != id+1 {
				usable, run = usable+int64(max(run-longRun, 0))*int64(c.size), 0
			}
		}
		all = int64(len(free)) * int64(c.size)
		return nil
	})
	return all, usable, err
}

// Allocate makes sure that the file at path can be written between two offsets, without
// changing its size. It returns the file's inode.
func Allocate(path string, from, to int64) (inode uint64, err error) {
	file, err := os.OpenFile(path, os.O_RDWR|unix.O_NONBLOCK, 0)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return 0, err
	}
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_FSIZE, &limit) == nil && uint64(to) > limit.Cur {
		err = unix.EFBIG
	} else if err = preallocate(file, from, to-from); errors.Is(err, errors.ErrUnsupported) {
		// Nothing can be reserved here, so go by what the disk has free at this moment.
		if err = nil; DiskFree(path) < to-info.Size() {
			err = unix.ENOSPC
		}
	}
	if err != nil {
		return 0, &fs.PathError{Op: "allocate", Path: path, Err: err}
	}
	return Inode(info), nil
}

// GiveBack returns to the file system the blocks that the file at path has beyond the
// offset end. Nobody else may be using the file, and bbolt must not use it beyond end.
func GiveBack(path string, end int64) error {
	// Only a truncation that does not make the file longer drops the blocks past its end.
	return errors.Join(os.Truncate(path, end), os.Truncate(path, end))
}

// Blocks returns how many bytes of disk a file takes.
func Blocks(info fs.FileInfo) int64 { return info.Sys().(*syscall.Stat_t).Blocks * 512 }

// DiskFree returns the bytes that are free on the file system of path. If it cannot tell,
// there is no limit.
func DiskFree(path string) int64 {
	var st unix.Statfs_t
	if unix.Statfs(path, &st) != nil || st.Blocks == 0 {
		return math.MaxInt64
	}
	return int64(min(st.Bavail, math.MaxInt64/uint64(st.Bsize)) * uint64(st.Bsize))
}
