package filepubsub

import (
	"cmp"
	"context"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// fileLog is the [engine.Log] on a database file.
type fileLog struct {
	engine *Engine
	name   string
}

// Log implements [engine.PubSub].
func (e *Engine) Log(name string) engine.Log { return &fileLog{engine: e, name: name} }

// Logs implements [engine.PubSub].
func (e *Engine) Logs(ctx context.Context) (all []engine.NamedLog, err error) {
	err = e.store.Walk(ctx, logsBucket, nil, func(_ *store.Tx, key, _ []byte) error {
		name, _ := parseTopicKey(key)
		all = append(all, engine.NamedLog{Engine: e.Log(name), Name: name})
		return nil
	})
	slices.SortFunc(all, func(a, b engine.NamedLog) int { return cmp.Compare(a.Name, b.Name) })
	return all, err
}

// find returns the log's record.
func (l *fileLog) find(tx *store.Tx) (*record, error) {
	id := tx.Get(logsBucket, topicKey(l.name, ""))
	if id == nil {
		return nil, pubsub.ErrNotFound
	}
	return getRecord(tx, string(id))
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
			if r.awaitsBatch(tx) {
				behind = r.batch
				return nil
			}
			return fn(openLog(tx, r, nanosNow(tx)))
		})
		if err == nil && behind != 0 {
			err = l.engine.deliverBatch(ctx, behind)
		}
		if err != nil || behind == 0 {
			return err
		}
	}
}

// topics are channels and patterns, indexed by their kind.
type topics [len(kinds)][]string

func topicsOf(tx *store.Tx, id string) topics {
	return topics{subscriptions(tx, id, engine.KindMessage), subscriptions(tx, id, engine.KindPMessage)}
}

func (t topics) rowBytes() int {
	return rowBytes(t[engine.KindMessage]) + rowBytes(t[engine.KindPMessage])
}

// without returns the names that others, which are sorted, do not have.
func (t topics) without(others topics) (rest topics) {
	for _, kind := range kinds {
		rest[kind] = slices.DeleteFunc(slices.Clone(t[kind]), func(name string) bool {
			_, found := slices.BinarySearch(others[kind], name)
			return found
		})
	}
	return rest
}

func (t topics) subscribe(tx *store.Tx, id string) {
	for _, kind := range kinds {
		subscribe(tx, id, kind, t[kind])
	}
}

func (t topics) unsubscribe(tx *store.Tx, id string) {
	for _, kind := range kinds {
		unsubscribe(tx, id, kind, t[kind])
	}
}

func (l *fileLog) checkNames(c engine.LogConfig) error {
	return l.engine.limits.CheckNames(slices.Concat([]string{l.name}, c.Channels, c.Patterns)...)
}

func (r *record) setLogLimits(c engine.LogConfig) {
	r.limit, r.maxAge, r.maxEntries = uint64(c.MaxBytes), c.MaxAge, uint64(c.MaxEntries)
}

func (l *fileLog) Create(ctx context.Context, config engine.LogConfig) error {
	if err := l.checkNames(config); err != nil {
		return err
	}
	names, key := topics{config.Channels, config.Patterns}, topicKey(l.name, "")
	return l.engine.store.Update(ctx, func(tx *store.Tx) error {
		if tx.Get(logsBucket, key) != nil {
			return pubsub.ErrExists
		}
		if err := tx.Admit(names.rowBytes() + 2*len(l.name)); err != nil {
			return err
		}
		r := record{id: store.NewID().String(), durable: true, isLog: true, overflow: engine.DropOldest, since: tx.Now(), name: l.name}
		r.setLogLimits(config)
		r.put(tx)
		tx.Put(logsBucket, key, []byte(r.id))
		names.subscribe(tx, r.id)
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
		tx, old := lt.tx, topicsOf(lt.tx, lt.id)
		added, removed := names.without(old), old.without(names)
		ask := tx.Reserve
		if added.rowBytes() > 0 {
			ask = tx.Admit
		}
		if err := ask(added.rowBytes() + removed.rowBytes() + len(l.name)); err != nil {
			return err
		}
		lt.floor = lt.head().Seq
		lt.setLogLimits(config)
		lt.put(tx)
		added.subscribe(tx, lt.id)
		removed.unsubscribe(tx, lt.id)
		lt.trim()
		return nil
	})
}

func (l *fileLog) Info(ctx context.Context) (info engine.LogInfo, err error) {
	err = l.engine.store.View(ctx, func(tx *store.Tx) error {
		r, err := l.find(tx)
		if err != nil {
			return err
		}
		lt, names := openLog(tx, r, nanosNow(tx)), topicsOf(tx, r.id)
		head, tail := lt.head(), lt.list.Tail()
		info = engine.LogInfo{Created: r.since, FirstSeq: head.Seq + 1, LastSeq: tail.Seq, Bytes: int64(tail.Bytes() - head.Bytes())}
		info.Config = engine.LogConfig{
			Channels: names[engine.KindMessage], Patterns: names[engine.KindPMessage],
			MaxEntries: int64(r.maxEntries), MaxAge: r.maxAge, MaxBytes: int64(r.limit),
		}
		if head != tail {
			info.Oldest = lt.timeAt(head).time()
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
		names := topicsOf(tx, r.id)
		if err := tx.Reserve(names.rowBytes() + len(l.name)); err != nil {
			return err
		}
		names.unsubscribe(tx, r.id)
		tx.Delete(subscriptionsBucket, []byte(r.id))
		tx.Delete(logsBucket, topicKey(l.name, ""))
		releaseDeletedLog(tx, r.id)
		tx.Notify(r.workEvent())
		return nil
	})
}
