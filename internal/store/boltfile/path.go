package boltfile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// JournalSuffix follows the name of a database in the name of its journal.
const JournalSuffix = "-journal"

// Resolve returns path made absolute and free of symbolic links, so that all processes
// use the same name. The file need not exist yet.
func Resolve(path string) (string, error) {
	if path == "" {
		return "", errors.New("the path is empty")
	}
	if !filepath.IsAbs(path) {
		// Not filepath.Abs: it would shorten "link/.." before the link is followed.
		dir, err := os.Getwd()
		if err != nil {
			return "", err
		}
		path = dir + "/" + path
	}
	for range 40 {
		dir, base := filepath.Split(path)
		dir, err := filepath.EvalSymlinks(dir)
		if err != nil {
			return "", fmt.Errorf("find its folder: %w", err)
		}
		path = filepath.Join(dir, base)
		target, err := os.Readlink(path)
		if err != nil {
			return path, nil
		}
		if path = target; !filepath.IsAbs(target) {
			path = dir + "/" + target
		}
	}
	return "", syscall.ELOOP
}

// Inspect refuses a path that cannot be a database, or whose last element is longer
// than maxBaseName. Call it before creating anything beside the file, because SQLite
// also uses the name "NAME-journal". It returns nil and no error for a missing file.
func Inspect(path string, maxBaseName int) (fs.FileInfo, error) {
	if n := len(filepath.Base(path)); n > maxBaseName {
		return nil, fmt.Errorf("%w: the name has %d bytes and the FIFOs named after it allow %d", syscall.ENAMETOOLONG, n, maxBaseName)
	}
	if err := RefuseJournalName(path); err != nil {
		return nil, err
	}
	if kind := networkFS(filepath.Dir(path)); kind != "" || failpoint.Err("open.statfs") != nil {
		return nil, fmt.Errorf("%w (%s), where processes cannot share memory; put it on a local disk", dberr.ErrNetworkFS, kind)
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, nil
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, fmt.Errorf("%w: it is a directory", dberr.ErrNotDatabase)
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%w: it is not a regular file", dberr.ErrNotDatabase)
	}
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS) {
		return nil, fmt.Errorf("every process needs to write to it, subscribers too: %w", err)
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	var start [pageSize + 32]byte
	n, err := file.ReadAt(start[:], 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	isBolt := func(at int) bool { return binary.NativeEndian.Uint32(start[at+pageHeader:]) == boltMagic }
	switch {
	case n == 0, isBolt(0), isBolt(pageSize):
		return info, nil
	case string(start[:15]) == "SQLite format 3":
		return nil, fmt.Errorf("%w: it is a SQLite database", dberr.ErrNotDatabase)
	}
	return nil, fmt.Errorf("%w: it is not a bbolt file", dberr.ErrNotDatabase)
}

// RefuseJournalName fails for a path that another database would use for its journal.
func RefuseJournalName(path string) error {
	if database, ok := strings.CutSuffix(filepath.Base(path), JournalSuffix); ok {
		return fmt.Errorf("%w: its name is that of the journal of %q", dberr.ErrNotDatabase, database)
	}
	return nil
}

// Inode returns a file's inode number.
func Inode(info fs.FileInfo) uint64 { return info.Sys().(*syscall.Stat_t).Ino }
