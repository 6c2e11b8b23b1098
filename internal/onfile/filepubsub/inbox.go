package filepubsub

import (
	"cmp"
	"context"
	"errors"
	"os"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// fileInbox is the [engine.Inbox] on a database file.
type fileInbox struct {
	engine   *Engine
	id       string
	inbox    *store.Inbox
	parser   schema.ReplyParser // used only inside the reads of inbox, which serialises them
	cutOff   atomic.Bool        // the reader has reached the overflow reply
	rowsLeft atomic.Bool        // it has more subscriptions than removeRows could delete
}

// OpenInbox implements [engine.PubSub].
func (e *Engine) OpenInbox(ctx context.Context, config engine.InboxConfig, kind engine.Kind, names []string) (engine.Inbox, error) {
	if err := errors.Join(e.limits.CheckName(config.Name), e.limits.CheckNames(names...)); err != nil {
		return nil, err
	}
	// A few names go in with the record, which works on a full disk too.
	in, few := &fileInbox{engine: e}, schema.RowBytes(names) <= 8<<10
	err := e.store.Update(ctx, func(tx *store.Tx) error {
		in.inbox = tx.OpenInbox(schema.MessagesBucket)
		in.inbox.ReadBody = config.ReadBody
		in.inbox.OnGarbage = in.parser.Forget
		in.inbox.NeverDropped = config.Overflow != engine.DropOldest
		addr := in.inbox.Address()
		in.id = addr.ID.String()
		r := schema.Record{
			ID: in.id, Addr: addr, Limit: uint64(cmp.Or(config.InboxLimit, e.inboxLimit)), Overflow: config.Overflow,
			PID: os.Getpid(), Since: tx.Now(), Name: config.Name, Process: store.ProgramName(),
		}
		r.Put(tx)
		if few {
			schema.Subscribe(tx, in.id, kind, names)
		}
		e.removeClosedRows(tx)
		return nil
	})
	if err == nil {
		err = e.store.ExplainLoss(ctx, in.inbox.CreateFiles())
	}
	if err == nil && !e.register(in) {
		err = store.ErrClosed
	}
	if err != nil {
		if in.inbox != nil {
			_ = in.inbox.Close()
		}
		return nil, err
	}
	if !few {
		if err := in.Subscribe(ctx, kind, names); err != nil {
			_ = in.Close()
			return nil, err
		}
	}
	return in, nil
}

func (in *fileInbox) ID() string { return in.id }

// atomicNames is how many names one transaction always takes, whatever its budget. A message is
// never published in the middle of a change of that many.
const atomicNames = 256

func (in *fileInbox) Subscribe(ctx context.Context, kind engine.Kind, names []string) error {
	if err := in.engine.limits.CheckNames(names...); err != nil {
		return err
	}
	var added []string
	room := min(schema.RowBytes(names[:min(len(names), atomicNames)]), store.MaxLockedRead)
	err := in.changeNames(ctx, names, func(tx *store.Tx, r *schema.Record) error {
		if r.CutOff {
			return pubsub.ErrOverflow
		}
		return tx.Admit(room)
	}, func(tx *store.Tx, name []string) {
		if len(names) > atomicNames && tx.Get(schema.SubscriptionsBucket, schema.SubscriptionKey(in.id, kind, name[0])) == nil {
			added = append(added, name[0])
		}
		schema.Subscribe(tx, in.id, kind, name)
	})
	if err != nil && len(added) > 0 { // a failed call should have changed nothing
		_ = in.Unsubscribe(context.WithoutCancel(ctx), kind, added)
	}
	return err
}

func (in *fileInbox) Unsubscribe(ctx context.Context, kind engine.Kind, names []string) error {
	begun := false
	err := in.changeNames(ctx, names, func(tx *store.Tx, _ *schema.Record) error {
		begun = true
		tx.Notify(in.inbox.Address().Room()) // a publisher blocked on this inbox may no longer match it
		return nil
	}, func(tx *store.Tx, name []string) { schema.Unsubscribe(tx, in.id, kind, name) })
	if begun && err != nil && errors.Is(err, ctx.Err()) { // or the subscriber would list names that it has lost
		return in.Unsubscribe(context.WithoutCancel(ctx), kind, names)
	}
	return err
}

// changeNames calls change for each name, in as many transactions as that takes. Each starts with
// begin.
func (in *fileInbox) changeNames(ctx context.Context, names []string, begin func(*store.Tx, *schema.Record) error, change func(*store.Tx, []string)) error {
	for {
		var behind uint64
		err := in.engine.store.Update(ctx, func(tx *store.Tx) error {
			r, err := in.record(tx)
			if err != nil {
				return err
			}
			if r.AwaitsBatch(tx) {
				behind = r.Batch
				return nil
			}
			if err := begin(tx, r); err != nil {
				return err
			}
			for n := 0; len(names) > 0; n, names = n+1, names[1:] {
				if tx.OverBudget() && (n >= atomicNames || tx.Written() > store.MaxLockedRead) {
					return tx.Continue()
				}
				change(tx, names[:1])
			}
			return nil
		})
		if err == nil && behind != 0 {
			err = in.engine.deliverBatch(ctx, behind)
		}
		if err != nil || behind == 0 {
			return in.explain(err)
		}
	}
}

func (in *fileInbox) Backlog(ctx context.Context) (n int, err error) {
	err = in.engine.store.View(ctx, func(tx *store.Tx) error {
		r, err := in.record(tx)
		if err == nil {
			n = int(backlogOf(r, in.inbox.Len(tx)))
		}
		return err
	})
	return n, in.explain(err)
}

// backlogOf returns how many of an inbox's entries are messages.
func backlogOf(r *schema.Record, entries uint64) uint64 {
	if r.CutOff && entries > 0 {
		return entries - 1
	}
	return entries
}

func (in *fileInbox) record(tx *store.Tx) (*schema.Record, error) {
	if in.inbox.Closed() {
		return nil, store.ErrClosed
	}
	return schema.GetRecord(tx, in.id)
}

// explain turns ErrClosed into ErrOverflow if the inbox was closed because it overflowed.
func (in *fileInbox) explain(err error) error {
	if errors.Is(err, store.ErrClosed) && in.cutOff.Load() {
		return pubsub.ErrOverflow
	}
	return err
}

func (in *fileInbox) Next(ctx context.Context, buffer []byte) (msg engine.Message, err error) {
	var last bool
	msg.Payload = buffer
	found, dropped, err := in.inbox.Next(ctx, func(prefix, data, payload []byte) bool {
		last = string(data) == schema.OverflowReply
		return last || in.parser.Parse(&msg, prefix, data, payload)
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

// NextAtHand implements [engine.QuickInbox].
func (in *fileInbox) NextAtHand(buffer []byte) (kind engine.Kind, channel, pattern string, payload []byte, next engine.NextStep) {
	var r store.QuickRead
	defer r.Close()
	if idle := r.Start(in.inbox); idle {
		next = engine.UseWait
	} else if prefix, data, ok := r.Entry(0); ok {
		payload = in.parser.Payload(prefix, data, buffer)
		if kind, channel, pattern = in.parser.Last(); payload != nil && r.Take(1) {
			next = engine.Taken
		}
	}
	return kind, channel, pattern, payload, next
}

// BatchAtHand implements [engine.QuickInbox].
func (in *fileInbox) BatchAtHand(most, maxBytes int, add func(kind engine.Kind, channel, pattern string, payload []byte)) (taken int) {
	var r store.QuickRead
	defer r.Close()
	r.Start(in.inbox)
	n := 0
	for ; n < most && maxBytes > 0; n++ {
		prefix, data, ok := r.Entry(n)
		if !ok {
			break
		}
		payload := in.parser.Payload(prefix, data, nil)
		if payload == nil {
			break
		}
		kind, channel, pattern := in.parser.Last()
		add(kind, channel, pattern, payload)
		maxBytes -= len(payload)
	}
	if n == 0 || !r.Take(n) {
		return 0
	}
	return n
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
	postponed, err := in.engine.postponeRemoval(in)
	if postponed {
		return err
	}
	err = errors.Join(err, in.engine.detach(in))
	if in.rowsLeft.Load() {
		_ = in.engine.store.CleanUpBriefly(func(tx *store.Tx) error { // it goes on in the background
			if !schema.RemoveSubscriber(tx, in.id) {
				return tx.Continue()
			}
			return nil
		})
	}
	return err
}

func (in *fileInbox) Stop() error { return in.inbox.Close() }

func (in *fileInbox) RemoveRows(tx *store.Tx) {
	if !schema.RemoveSubscriber(tx, in.id) {
		in.rowsLeft.Store(true)
		tx.Supervise() // in case the whole database is being closed
	}
}
