package rpc

import (
	"context"
	"io"

	"github.com/rlitego/rlite-go/internal/engine/streamdir"
)

// A StreamStore keeps bodies outside the database, from when they are sent until
// their call ends. Callers and workers must use the same one. It must be safe for
// concurrent use. An id is 32 hexadecimal digits, and is never used twice.
type StreamStore interface {
	// Name identifies the store: what a dead process has left is removed by any process
	// whose store has the same name. It must not be empty.
	Name() string
	// Create starts a body, which must be readable once the writer is closed.
	Create(ctx context.Context, id string) (io.WriteCloser, error)
	// Open reads a body from its start. If the result is an [io.Seeker], attachments are reached
	// without reading those before them.
	Open(ctx context.Context, id string) (io.ReadCloser, error)
	// Remove deletes a body, whole or partly written. A missing one is not an error.
	Remove(ctx context.Context, id string) error
}

// Folder returns a [StreamStore] that keeps each body as a file in dir, which must
// exist. Files get the permissions 0660, less the umask.
func Folder(dir string) StreamStore { return streamdir.New(dir) }
