package redisrpc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"
)

// streamRemovalTimeout bounds one removal from a stream store.
const streamRemovalTimeout = 30 * time.Second

var errNoStreamStore = fmt.Errorf("on Redis a body needs a stream store that callers and workers share "+
	"(rlite.WithStreamStore, or --stream-dir): %w", errors.ErrUnsupported)

// A streamRow stands for a body in Redis, from before it is written until after it is
// removed. It is the body's id and then the name of its store. Its owner's heartbeats
// put off the deadline after which anyone with that store removes it.
type streamRow string

const streamIDDigits = 32

func (r streamRow) id() string    { return string(r[:min(len(r), streamIDDigits)]) }
func (r streamRow) store() string { return string(r[len(r.id()):]) }

// ownStream sends heartbeats for a body until it is removed or handed to a caller.
func (e *Engine) ownStream(row streamRow) error {
	return e.startHeartbeats(heartbeatKey{asStreamOwner, row.id()}, heartbeatEntry{string(row), func() { e.RemoveStream(row.id()) }})
}

// CreateStream records a body in Redis, and then creates it in the stream store.
func (e *Engine) CreateStream(ctx context.Context, id string) (io.WriteCloser, error) {
	if e.Streams == nil {
		return nil, errNoStreamStore
	}
	row := streamRow(id + e.Streams.Name())
	if _, err := e.run(ctx, "addStream", string(row)); err != nil {
		return nil, err
	}
	if err := e.ownStream(row); err != nil {
		return nil, err
	}
	return e.Streams.Create(ctx, id)
}

// OpenStream opens a body in the stream store.
func (e *Engine) OpenStream(ctx context.Context, id string) (io.ReadCloser, error) {
	if e.Streams == nil {
		return nil, errNoStreamStore
	}
	return e.Streams.Open(ctx, id)
}

// RemoveStream removes a body, if this handle owns it.
func (e *Engine) RemoveStream(id string) {
	if row := e.stopHeartbeats(heartbeatKey{asStreamOwner, id}); row != "" {
		e.discard(streamRow(row))
	}
}

// discard calls remove, and only logs a failure.
func (e *Engine) discard(row streamRow) {
	if e.Streams == nil {
		return
	}
	if err := e.remove(context.Background(), row); err != nil {
		e.Logger().Warn("rlite: a body could not be removed, and is left to a later sweep", "stream", row.id(), "error", err)
	}
}

// remove deletes a body and then its row. A row that stays is removed again later.
func (e *Engine) remove(ctx context.Context, row streamRow) error {
	ctx, cancel := context.WithTimeout(ctx, streamRemovalTimeout)
	defer cancel()
	if err := e.Streams.Remove(ctx, row.id()); err != nil {
		return err
	}
	_ = e.StartCleanup(func() error {
		_, err := e.run(e.CleanupCtx, "dropStream", string(row))
		return err
	}).WaitBriefly()
	return nil
}

// GC removes the bodies in this handle's stream store whose owners have died.
func (e *Engine) GC(ctx context.Context) error {
	if e.Streams == nil {
		return e.Check(ctx)
	}
	v, err := e.run(ctx, "orphans")
	for i := 1; i < len(v); i++ {
		if stopped := e.Check(ctx); stopped != nil {
			return stopped
		}
		if row := streamRow(v.Text(i)); row.store() == e.Streams.Name() {
			err = errors.Join(err, e.remove(ctx, row))
		}
	}
	return err
}
