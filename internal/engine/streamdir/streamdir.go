// Package streamdir keeps the bodies of calls as files in a folder.
package streamdir

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/sys/perm"
)

// New returns the store in dir, which must exist.
func New(dir string) Folder {
	if abs, err := filepath.Abs(dir); err == nil {
		dir = abs
	}
	return Folder{name: "folder " + dir, dir: dir, prefix: "stream-"}
}

// BesideDatabase returns the default store. Its name has no path in it, since
// containers may mount one database at different paths.
func BesideDatabase(path string) Folder {
	return Folder{dir: filepath.Dir(path), prefix: "." + filepath.Base(path) + ".stream-", like: path}
}

// A Folder is an [engine.StreamStore] with one file for each body.
type Folder struct {
	name, dir, prefix string
	like              string // a file whose permissions to copy, if any
}

// Name identifies the store.
func (f Folder) Name() string { return f.name }

func (f Folder) openFile(id string, flags int, mode fs.FileMode) (*os.File, error) {
	if !engine.IsStreamID(id) {
		return nil, fmt.Errorf("%.60q is not the id of a stream", id)
	}
	return os.OpenFile(filepath.Join(f.dir, f.prefix+id), flags|unix.O_NOFOLLOW, mode)
}

// Create starts a body.
func (f Folder) Create(_ context.Context, id string) (io.WriteCloser, error) {
	mode := fs.FileMode(0o660)
	if f.like != "" {
		mode = 0o600
	}
	file, err := f.openFile(id, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return nil, err
	}
	if f.like != "" {
		like, err := os.Stat(f.like)
		if err == nil {
			err = perm.Copy(int(file.Fd()), like)
		}
		if err != nil {
			return nil, errors.Join(err, file.Close())
		}
	}
	return file, nil
}

// Open reads a body from its start.
func (f Folder) Open(_ context.Context, id string) (io.ReadCloser, error) {
	file, err := f.openFile(id, os.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	return file, nil
}

// Remove deletes a body. A missing one is not an error.
func (f Folder) Remove(_ context.Context, id string) error {
	if !engine.IsStreamID(id) {
		return nil
	}
	if err := os.Remove(filepath.Join(f.dir, f.prefix+id)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// List returns the ids of the bodies in the folder, or none if it cannot be read.
func (f Folder) List() (ids []string) {
	files, _ := os.ReadDir(f.dir)
	for _, file := range files {
		if id, ok := strings.CutPrefix(file.Name(), f.prefix); ok && engine.IsStreamID(id) {
			ids = append(ids, id)
		}
	}
	return ids
}
