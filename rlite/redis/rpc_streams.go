package redis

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

func (e *callEngine) ownStream(row streamRow) error {
	return e.startHeartbeats(heartbeatKey{asStreamOwner, row.id()}, heartbeatEntry{string(row), func() { e.RemoveStream(row.id()) }})
}

func (e *callEngine) CreateStream(ctx context.Context, id string) (io.WriteCloser, error) {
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

func (e *callEngine) OpenStream(ctx context.Context, id string) (io.ReadCloser, error) {
	if e.Streams == nil {
		return nil, errNoStreamStore
	}
	return e.Streams.Open(ctx, id)
}

func (e *callEngine) RemoveStream(id string) {
	if row := e.stopHeartbeats(heartbeatKey{asStreamOwner, id}); row != "" {
		e.discard(streamRow(row))
	}
}

// discard is remove for those who can do nothing about a failure.
func (e *callEngine) discard(row streamRow) {
	if e.Streams == nil {
		return
	}
	if err := e.remove(context.Background(), row); err != nil {
		e.Logger().Warn("rlite: a body could not be removed, and is left to a later sweep", "stream", row.id(), "error", err)
	}
}

// remove deletes a body and then its row. A row that stays is removed again later.
func (e *callEngine) remove(ctx context.Context, row streamRow) error {
	ctx, cancel := context.WithTimeout(ctx, streamRemovalTimeout)
	defer cancel()
	if err := e.Streams.Remove(ctx, row.id()); err != nil {
		return err
	}
	_ = e.startCleanup(func() error {
		_, err := e.run(e.cleanupCtx, "dropStream", string(row))
		return err
	}).waitBriefly()
	return nil
}

func (e *callEngine) GC(ctx context.Context) error {
	if e.Streams == nil {
		return e.check(ctx)
	}
	v, err := e.run(ctx, "orphans")
	for i := 1; i < len(v); i++ {
		if stopped := e.check(ctx); stopped != nil {
			return stopped
		}
		if row := streamRow(v.text(i)); row.store() == e.Streams.Name() {
			err = errors.Join(err, e.remove(ctx, row))
		}
	}
	return err
}
