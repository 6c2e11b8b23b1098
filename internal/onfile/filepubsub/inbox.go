package filepubsub

import (
	"cmp"
	"context"
	"errors"
	"os"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// fileInbox is the [engine.Inbox] on a database file.
type fileInbox struct {
	engine *Engine
	id     string
	inbox  *store.Inbox
	parser replyParser // used only inside inbox.Next, which serialises its callers
	cutOff atomic.Bool // the reader has reached the overflow reply
}

// OpenInbox implements [engine.PubSub].
func (e *Engine) OpenInbox(ctx context.Context, config engine.InboxConfig, kind engine.Kind, names []string) (engine.Inbox, error) {
	if err := errors.Join(e.limits.CheckName(config.Name), e.limits.CheckNames(names...)); err != nil {
		return nil, err
	}
	in := &fileInbox{engine: e}
	err := e.store.Update(ctx, func(tx *store.Tx) error {
		in.inbox = tx.OpenInbox(messagesBucket)
		addr := in.inbox.Address()
		in.id = addr.ID.String()
		r := record{
			id: in.id, addr: addr, limit: uint64(cmp.Or(config.InboxLimit, e.inboxLimit)), overflow: config.Overflow,
			pid: os.Getpid(), since: time.Now(), name: config.Name, process: store.ProgramName(),
		}
		r.put(tx)
		subscribe(tx, in.id, kind, names)
		return nil
	})
	if err == nil && !e.register(in) {
		err = store.ErrClosed
	}
	if err != nil {
		if in.inbox != nil {
			_ = in.inbox.Close()
		}
		return nil, err
	}
	return in, nil
}

func (in *fileInbox) ID() string { return in.id }

func (in *fileInbox) Subscribe(ctx context.Context, kind engine.Kind, names []string) error {
	if err := in.engine.limits.CheckNames(names...); err != nil {
		return err
	}
	return in.update(ctx, func(tx *store.Tx, r *record) error {
		if r.cutOff {
			return pubsub.ErrOverflow
		}
		subscribe(tx, in.id, kind, names)
		return nil
	})
}

func (in *fileInbox) Unsubscribe(ctx context.Context, kind engine.Kind, names []string) error {
	return in.update(ctx, func(tx *store.Tx, _ *record) error {
		unsubscribe(tx, in.id, kind, names)
		tx.Notify(in.inbox.Address().Room()) // a publisher blocked on this inbox may no longer match it
		return nil
	})
}

func (in *fileInbox) Backlog(ctx context.Context) (n int, err error) {
	err = in.engine.store.View(ctx, func(tx *store.Tx) error {
		r, err := in.record(tx)
		if err == nil {
			n = int(r.backlog(in.inbox.Len(tx)))
		}
		return err
	})
	return n, in.explain(err)
}

// backlog returns how many of an inbox's entries are messages.
func (r *record) backlog(entries uint64) uint64 {
	if r.cutOff && entries > 0 {
		return entries - 1
	}
	return entries
}

func (in *fileInbox) update(ctx context.Context, fn func(*store.Tx, *record) error) error {
	return in.explain(in.engine.store.Update(ctx, func(tx *store.Tx) error {
		r, err := in.record(tx)
		if err != nil {
			return err
		}
		return fn(tx, r)
	}))
}

func (in *fileInbox) record(tx *store.Tx) (*record, error) {
	if in.inbox.Closed() {
		return nil, store.ErrClosed
	}
	return getRecord(tx, in.id)
}

// explain turns ErrClosed into ErrOverflow if the inbox was closed because it overflowed.
func (in *fileInbox) explain(err error) error {
	if errors.Is(err, store.ErrClosed) && in.cutOff.Load() {
		return pubsub.ErrOverflow
	}
	return err
}

func (in *fileInbox) Next(ctx context.Context) (msg engine.Message, err error) {
	var last bool
	found, dropped, err := in.inbox.Next(ctx, func(prefix, data, payload []byte) bool {
		last = string(data) == overflowReply
		return last || in.parser.parse(&msg, prefix, data, payload)
	})
	switch {
	case err != nil:
		return engine.Message{}, in.explain(err)
	case dropped > 0:
		return engine.Message{}, &pubsub.DroppedError{Count: dropped}
	case !found:
		return engine.Message{}, pubsub.ErrNoMessage
	case last:
		in.cutOff.Store(true)
		_ = in.inbox.Close() // wakes the other goroutines that read this inbox
		return engine.Message{}, pubsub.ErrOverflow
	}
	return msg, nil
}

func (in *fileInbox) Wait(ctx context.Context, deadline time.Time) error {
	err := in.inbox.Wait(ctx, deadline)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return pubsub.ErrNoMessage
	}
	return in.explain(err)
}

func (in *fileInbox) Close() error {
	if !in.engine.unregister(in) {
		return nil
	}
	return in.engine.detach(in)
}

func (in *fileInbox) stop() error { return in.inbox.Close() }

func (in *fileInbox) removeRows(tx *store.Tx) { remove(tx, in.id) }
