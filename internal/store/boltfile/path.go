package boltfile

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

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
	info, err := inspectPlace(path, maxBaseName)
	if info == nil {
		return nil, err
	}
	return info, inspectContent(path, os.O_RDWR)
}

// InspectForReading refuses a file that cannot be a database, or is missing or empty.
func InspectForReading(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	if err := cmp.Or(RefuseJournalName(path), refuseIrregular(info)); err != nil {
		return err
	}
	if info.Size() == 0 {
		return fmt.Errorf("%w: it is empty", dberr.ErrNotDatabase)
	}
	return inspectContent(path, os.O_RDONLY)
}

// InspectForReplacing is Inspect, but accepts a file that is too damaged to be recognised.
func InspectForReplacing(path string, maxBaseName int) (fs.FileInfo, error) {
	info, err := Inspect(path, maxBaseName)
	if errors.Is(err, errNotBolt) {
		err = nil
	}
	return info, err
}

// MayWrite reports whether this process may change the file, and make files beside it.
func MayWrite(path string) bool {
	return unix.Access(path, unix.W_OK) == nil && unix.Access(filepath.Dir(path), unix.W_OK) == nil
}

var errNotBolt = fmt.Errorf("%w: it is not a bbolt file", dberr.ErrNotDatabase)

func inspectPlace(path string, maxBaseName int) (fs.FileInfo, error) {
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
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if err := refuseIrregular(info); err != nil {
		return nil, err
	}
	return info, nil
}

func refuseIrregular(info fs.FileInfo) error {
	switch {
	case info.IsDir():
		return fmt.Errorf("%w: it is a directory", dberr.ErrNotDatabase)
	case !info.Mode().IsRegular():
		return fmt.Errorf("%w: it is not a regular file", dberr.ErrNotDatabase)
	}
	return nil
}

func inspectContent(path string, flags int) error {
	file, err := os.OpenFile(path, flags, 0)
	if flags != os.O_RDONLY && (errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS)) {
		return fmt.Errorf("every process needs to write to it, subscribers too: %w", err)
	} else if err != nil {
		return err
	}
	defer file.Close()
	var start [pageSize + 32]byte
	n, err := file.ReadAt(start[:], 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	isBolt := func(at int) bool { return binary.NativeEndian.Uint32(start[at+pageHeader:]) == boltMagic }
	switch {
	case n == 0, isBolt(0), isBolt(pageSize):
		return nil
	case string(start[:15]) == "SQLite format 3":
		return fmt.Errorf("%w: it is a SQLite database", dberr.ErrNotDatabase)
	}
	return errNotBolt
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
