package rpc

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"

	"github.com/rlitego/rlite-go/internal/engine"
)

// A Resolver opens the data of an [Attachment] that was sent by reference. ref comes from another
// process, so a Resolver must refuse whatever that process should not have this one read.
type Resolver func(ctx context.Context, ref string) (io.ReadCloser, error)

// WithResolver returns a handle on the same endpoint whose received requests and responses open
// their references with resolve. Without one, reading a reference gives [ErrNoResolver].
func (e *Endpoint) WithResolver(resolve Resolver) *Endpoint {
	state := *e.state()
	if state.Resolve = nil; resolve != nil {
		state.Resolve = (*func(context.Context, string) (io.ReadCloser, error))(&resolve)
	}
	return (*Endpoint)(engine.NewHandle(state))
}

// FilesIn returns a [Resolver] for references that are paths, absolute or relative to dir. It opens
// only regular files beneath dir, and follows no symbolic link out of it.
func FilesIn(dir string) Resolver {
	dir, dirErr := filepath.Abs(dir)
	return func(_ context.Context, path string) (_ io.ReadCloser, err error) {
		if dirErr != nil {
			return nil, dirErr
		}
		if filepath.IsAbs(path) {
			if path, err = filepath.Rel(dir, path); err != nil {
				return nil, err
			}
		}
		root, err := os.OpenRoot(dir)
		if err != nil {
			return nil, err
		}
		defer root.Close()
		file, err := root.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0) // a FIFO would block
		if err != nil {
			return nil, err
		}
		if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
			_ = file.Close()
			return nil, fmt.Errorf("%.200q is not a regular file", path)
		}
		return file, nil
	}
}
