package rpc

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/sys/perm"
)

// A StreamStore keeps bodies outside the database, from when they are sent until
// their call ends. Callers and workers must use the same one. It must be safe for
// concurrent use. An id is 32 hexadecimal digits, and is never used twice.
type StreamStore interface {
	// Name tells this store from others: what a dead process has left is removed by
	// any process whose store has the same name. It must not be empty.
	Name() string
	// Create starts a body, which must be readable once the writer is closed.
	Create(ctx context.Context, id string) (io.WriteCloser, error)
	// Open reads a body from its start.
	Open(ctx context.Context, id string) (io.ReadCloser, error)
	// Remove deletes a body, whole or partly written. A missing one is not an error.
	Remove(ctx context.Context, id string) error
}

// Folder returns a [StreamStore] that keeps each body as a file in dir, which must
// exist. Files get the permissions 0660, less the umask.
func Folder(dir string) StreamStore {
	if abs, err := filepath.Abs(dir); err == nil {
		dir = abs
	}
	return folder{name: "folder " + dir, dir: dir, prefix: "stream-"}
}

// besideDatabase returns the default store. Its name has no path in it, since
// containers may mount one database at different paths.
func besideDatabase(path string) folder {
	return folder{dir: filepath.Dir(path), prefix: "." + filepath.Base(path) + ".stream-", like: path}
}

type folder struct {
	name, dir, prefix string
	like              string // a file whose permissions to copy, if any
}

func isStreamID(id string) bool {
	raw, err := hex.DecodeString(id)
	return err == nil && len(raw) == streamIDSize
}

func (f folder) Name() string { return f.name }

func (f folder) openFile(id string, flags int, mode fs.FileMode) (*os.File, error) {
	if !isStreamID(id) {
		return nil, fmt.Errorf("%.60q is not the id of a stream", id)
	}
	return os.OpenFile(filepath.Join(f.dir, f.prefix+id), flags|unix.O_NOFOLLOW, mode)
}

func (f folder) Create(_ context.Context, id string) (io.WriteCloser, error) {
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

func (f folder) Open(_ context.Context, id string) (io.ReadCloser, error) {
	file, err := f.openFile(id, os.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	return file, nil
}

func (f folder) Remove(_ context.Context, id string) error {
	if !isStreamID(id) {
		return nil
	}
	if err := os.Remove(filepath.Join(f.dir, f.prefix+id)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// list returns the ids of the bodies in the folder, or none if it cannot be read.
func (f folder) list() (ids []string) {
	files, _ := os.ReadDir(f.dir)
	for _, file := range files {
		if id, ok := strings.CutPrefix(file.Name(), f.prefix); ok && isStreamID(id) {
			ids = append(ids, id)
		}
	}
	return ids
}
