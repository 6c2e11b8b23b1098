package durable

import (
	"cmp"
	"context"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// fileLog is the [engine.Log] on a database file.
type fileLog struct {
	engine *Subscriptions
	name   string
}

// Log implements [engine.PubSub].
func (e *Subscriptions) Log(name string) engine.Log { return &fileLog{engine: e, name: name} }

// Logs implements [engine.PubSub].
func (e *Subscriptions) Logs(ctx context.Context) (all []engine.NamedLog, err error) {
	err = e.store.Walk(ctx, logsBucket, nil, func(_ *store.Tx, key, _ []byte) error {
		name, _ := schema.ParseTopicKey(key)
		all = append(all, engine.NamedLog{Engine: e.Log(name), Name: name})
		return nil
	})
	slices.SortFunc(all, func(a, b engine.NamedLog) int { return cmp.Compare(a.Name, b.Name) })
	return all, err
}

// find returns the log's record.
func (l *fileLog) find(tx *store.Tx) (*schema.Record, error) {
	id := tx.Get(logsBucket, schema.TopicKey(l.name, ""))
	if id == nil {
		return nil, pubsub.ErrNotFound
	}
	return schema.GetRecord(tx, string(id))
}

// change runs fn on the log, at a moment when it is not in the middle of a large batch.
func (l *fileLog) change(ctx context.Context, fn func(logTx) error) error {
	for {
		var behind uint64
		err := l.engine.store.Update(ctx, func(tx *store.Tx) error {
			r, err := l.find(tx)
			if err != nil {
				return err
			}
			if r.AwaitsBatch(tx) {
				behind = r.Batch
				return nil
			}
			return fn(OpenLog(tx, r, schema.Now(tx)))
		})
		if err == nil && behind != 0 {
			err = l.engine.host.DeliverBatch(ctx, behind)
		}
		if err != nil || behind == 0 {
			return err
		}
	}
}

// topics are channels and patterns, indexed by their kind.
type topics [len(schema.Kinds)][]string

func topicsOf(tx *store.Tx, id string) topics {
	return topics{schema.Subscriptions(tx, id, engine.KindMessage), schema.Subscriptions(tx, id, engine.KindPMessage)}
}

func (t topics) rowBytes() int {
	return schema.RowBytes(t[engine.KindMessage]) + schema.RowBytes(t[engine.KindPMessage])
}

// without returns the names that others, which are sorted, do not have.
func (t topics) without(others topics) (rest topics) {
	for _, kind := range schema.Kinds {
		rest[kind] = slices.DeleteFunc(slices.Clone(t[kind]), func(name string) bool {
			_, found := slices.BinarySearch(others[kind], name)
			return found
		})
	}
	return rest
}

func (t topics) subscribe(tx *store.Tx, id string) {
	for _, kind := range schema.Kinds {
		schema.Subscribe(tx, id, kind, t[kind])
	}
}

func (t topics) unsubscribe(tx *store.Tx, id string) {
	for _, kind := range schema.Kinds {
		schema.Unsubscribe(tx, id, kind, t[kind])
	}
}

func (l *fileLog) checkNames(c engine.LogConfig) error {
	return l.engine.limits.CheckNames(slices.Concat([]string{l.name}, c.Channels, c.Patterns)...)
}

func (l *fileLog) Create(ctx context.Context, config engine.LogConfig) error {
	if err := l.checkNames(config); err != nil {
		return err
	}
	names, key := topics{config.Channels, config.Patterns}, schema.TopicKey(l.name, "")
	return l.engine.store.Update(ctx, func(tx *store.Tx) error {
		if tx.Get(logsBucket, key) != nil {
			return pubsub.ErrExists
		}
		if err := tx.Admit(names.rowBytes() + 2*len(l.name)); err != nil {
			return err
		}
		r := schema.Record{ID: store.NewID().String(), Durable: true, IsLog: true, Overflow: engine.DropOldest, Since: tx.Now(), Name: l.name}
		setLogLimits(&r, config)
		r.Put(tx)
		tx.Put(logsBucket, key, []byte(r.ID))
		names.subscribe(tx, r.ID)
		return nil
	})
}

// Update needs room only to add names, so lowering a limit works on a full disk.
func (l *fileLog) Update(ctx context.Context, config engine.LogConfig) error {
	if err := l.checkNames(config); err != nil {
		return err
	}
	names := topics{config.Channels, config.Patterns}
	return l.change(ctx, func(lt logTx) error {
		tx, old := lt.tx, topicsOf(lt.tx, lt.ID)
		added, removed := names.without(old), old.without(names)
		ask := tx.Reserve
		if added.rowBytes() > 0 {
			ask = tx.Admit
		}
		if err := ask(added.rowBytes() + removed.rowBytes() + len(l.name)); err != nil {
			return err
		}
		lt.Floor = lt.head().Seq
		setLogLimits(lt.Record, config)
		lt.Put(tx)
		added.subscribe(tx, lt.ID)
		removed.unsubscribe(tx, lt.ID)
		lt.Trim()
		return nil
	})
}

func (l *fileLog) Info(ctx context.Context) (info engine.LogInfo, err error) {
	err = l.engine.store.View(ctx, func(tx *store.Tx) error {
		r, err := l.find(tx)
		if err != nil {
			return err
		}
		lt, names := OpenLog(tx, r, schema.Now(tx)), topicsOf(tx, r.ID)
		head, tail := lt.head(), lt.list.Tail()
		info = engine.LogInfo{Created: r.Since, FirstSeq: head.Seq + 1, LastSeq: tail.Seq, Bytes: int64(tail.Bytes() - head.Bytes())}
		info.Config = engine.LogConfig{
			Channels: names[engine.KindMessage], Patterns: names[engine.KindPMessage],
			MaxEntries: int64(r.MaxEntries), MaxAge: r.MaxAge, MaxBytes: int64(r.Limit),
		}
		if head != tail {
			info.Oldest = lt.timeAt(head).Time()
		}
		return nil
	})
	if err == nil {
		// A caller may go on from LastSeq, as a reader would. But a failing disk must not hide
		// the log from whoever inspects it, and the next read reports the failure.
		_ = l.engine.store.Sync()
	}
	return info, err
}

func (l *fileLog) Delete(ctx context.Context) error {
	return l.engine.store.Update(ctx, func(tx *store.Tx) error {
		r, err := l.find(tx)
		if err != nil {
			return err
		}
		names := topicsOf(tx, r.ID)
		if err := tx.Reserve(names.rowBytes() + len(l.name)); err != nil {
			return err
		}
		names.unsubscribe(tx, r.ID)
		tx.Delete(schema.SubscriptionsBucket, []byte(r.ID))
		tx.Delete(logsBucket, schema.TopicKey(l.name, ""))
		releaseDeletedLog(tx, r.ID)
		tx.Notify(r.WorkEvent())
		return nil
	})
}

func setLogLimits(r *schema.Record, c engine.LogConfig) {
	r.Limit, r.MaxAge, r.MaxEntries = uint64(c.MaxBytes), c.MaxAge, uint64(c.MaxEntries)
}
