package durable

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/pubsub"
)

// A change of a subscription's channels and patterns is a list of edits, additions first, so
// that a message which both the old and the new names match is always collected. A short list
// is applied in the transaction that stores the settings. A long one is stored as the body of
// a row of the bucket changes, whose value is how many of its bytes have been applied. From then
// on the change is certain: whoever finds the row goes on with it. A row with no body stands for
// a deleted subscription, whose names are being removed.

// An edit is encoded as one of these, its kind of name, and the name as a field.
const editAdd, editRemove = 0, 1

// editWindow is how much of a stored list of edits is read at a time. It holds any one edit.
const editWindow = 64 << 10

// ErrStale means that the settings changed between reading and writing them.
var ErrStale = errors.New("the settings have changed")

// edits returns the edits that lead from one configuration to another, and their number.
func edits(from, to *engine.DurableConfig) (list []byte, added, removed int) {
	missing := func(op uint64, kind engine.Kind, names, others []string) (n int) {
		seen := make(map[string]bool, len(others))
		for _, name := range others {
			seen[name] = true
		}
		for _, name := range names {
			if !seen[name] {
				seen[name], n = true, n+1
				list = store.AppendField(store.AppendUints(list, op, uint64(kind)), name)
			}
		}
		return n
	}
	added = missing(editAdd, engine.KindMessage, to.Channels, from.Channels) + missing(editAdd, engine.KindPMessage, to.Patterns, from.Patterns)
	removed = missing(editRemove, engine.KindMessage, from.Channels, to.Channels) + missing(editRemove, engine.KindPMessage, from.Patterns, to.Patterns)
	return list, added, removed
}

// applyEdits applies the whole edits at the start of list until stop says so, and returns their
// size.
func (dt *Tx) applyEdits(list []byte, stop func() bool) (size int) {
	for d := store.NewDecoder(list); d.More() && (size == 0 || !stop()); size = d.Offset() {
		op, kind, name := d.Uint(), d.Uint(), d.Field()
		if !d.OK() || kind >= uint64(len(schema.Kinds)) {
			break
		}
		if op == editAdd {
			schema.Subscribe(dt.tx, dt.ID, schema.Kinds[kind], []string{string(name)})
		} else {
			schema.Unsubscribe(dt.tx, dt.ID, schema.Kinds[kind], []string{string(name)})
		}
	}
	return size
}

// finishChange does a slice of the change in progress, if there is one. It returns nil once
// there is none, ErrNotFound once a deletion is complete, and otherwise an error for the
// transaction's function to return.
func (dt *Tx) finishChange(space spacePolicy) error {
	row := dt.tx.Row(changesBucket, dt.rowKey())
	switch {
	case row.Value == nil:
		return nil
	case row.Body.None():
		dt.removeNames()
		return dt.tx.Continue() // the next run finds no record, if that was all
	case space == noSpace:
		return nil
	}
	if err := space.admit(dt.tx); err != nil {
		return err
	}
	d := store.NewDecoder(row.Value)
	done, size := int(min(d.Uint(), uint64(row.Body.Size))), 0
	if window := make([]byte, min(editWindow, int(row.Body.Size)-done)); dt.tx.CopyBody(window, row.Body, done) {
		size = dt.applyEdits(window, dt.spent)
	}
	if size == 0 {
		return store.Corrupt("the change of the names of %.60q is malformed", dt.Name)
	}
	if done += size; done < int(row.Body.Size) {
		dt.putChange(row.Body, done)
	} else {
		dt.tx.Delete(changesBucket, dt.rowKey())
	}
	dt.madeRoom() // a publisher that waits for room may no longer match it
	failpoint.Hit("durable.edited")
	return dt.tx.Continue()
}

func (dt *Tx) putChange(list store.Body, done int) {
	dt.tx.Supervise()
	dt.tx.PutRow(changesBucket, store.Row{Key: dt.rowKey(), Value: store.AppendUints(nil, uint64(done)), Body: list})
}

// IsChanging reports whether a change of a subscription's names is in progress.
func IsChanging(tx *store.Tx, id string) bool {
	return !tx.Row(changesBucket, []byte(id)).Body.None()
}

// FinishChange finishes the change of a subscription's names, if one is in progress.
func FinishChange(ctx context.Context, s *store.Store, id string) error {
	err := updateByID(ctx, s.Update, id, func(dt *Tx) error { return dt.finishChange(askForSpace) })
	if errors.Is(err, pubsub.ErrNotFound) {
		return nil
	}
	return err
}

// isDeleted reports whether a subscription that still has a record has been deleted.
func isDeleted(tx *store.Tx, id string) bool {
	row := tx.Row(changesBucket, []byte(id))
	return row.Value != nil && row.Body.None()
}

// removeNames removes a slice of a deleted subscription's names, and after the last all the
// rest of it. It reports whether it has finished.
func (dt *Tx) removeNames() (done bool) {
	tx := dt.tx
	for _, kind := range schema.Kinds {
		for key := range tx.Scan(schema.SubscriptionsBucket, schema.SubscriptionKey(dt.ID, kind, "")) {
			if dt.spent() {
				return false
			}
			schema.Unsubscribe(tx, dt.ID, kind, []string{string(key[schema.IDDigits+1:])})
		}
	}
	dt.list.Drop()
	tx.Discard(membersBucket, dt.rowKey())
	tx.Delete(changesBucket, dt.rowKey())
	tx.Delete(schema.SubscriptionsBucket, dt.rowKey())
	dt.saved = dt.counters // they must not be written again
	return true
}

// A configReader reads a subscription's settings in slices.
type configReader struct {
	config   engine.DurableConfig
	id       string
	revision uint64
	kind     int    // the index in kinds of the names being read
	from     []byte // the key at which they go on
}

// read does a slice of the work. It returns nil once config is complete, and otherwise an error
// for the transaction's function to return.
func (c *configReader) read(dt *Tx, space spacePolicy) error {
	if err := dt.finishChange(space); err != nil {
		return err
	}
	if c.id != dt.ID || c.revision != dt.revision {
		*c = configReader{id: dt.ID, revision: dt.revision, config: engine.DurableConfig{
			Channels: []string{}, Patterns: []string{},
			MaxBytes: int64(dt.Limit), MaxAge: dt.MaxAge, MaxAttempts: int(dt.MaxAttempts), Overflow: dt.Overflow,
		}}
	}
	for ; c.kind < len(schema.Kinds); c.kind, c.from = c.kind+1, nil {
		names, prefix := &c.config.Channels, schema.SubscriptionKey(dt.ID, schema.Kinds[c.kind], "")
		if schema.Kinds[c.kind] == engine.KindPMessage {
			names = &c.config.Patterns
		}
		if c.from == nil {
			c.from = prefix
		}
		for key := range dt.tx.ScanFrom(schema.SubscriptionsBucket, prefix, c.from) {
			if dt.spent() {
				c.from = bytes.Clone(key)
				return dt.tx.Continue()
			}
			*names = append(*names, string(key[len(prefix):]))
		}
	}
	return nil
}

// Configure calls change without the write lock, and again if the settings change meanwhile.
func (d *fileDurable) Configure(ctx context.Context, change func(*engine.DurableConfig) (*engine.DurableConfig, error)) error {
	e := d.engine
	if err := e.limits.CheckName(d.name); err != nil {
		return err
	}
	for {
		var old configReader
		var space spacePolicy
		var current *engine.DurableConfig
		switch err := space.run(func() error {
			return d.transact(ctx, e.store.View, func(dt *Tx) error { return old.read(dt, space) })
		}); {
		case err == nil:
			current = new(old.config)
			current.Channels, current.Patterns = slices.Clone(current.Channels), slices.Clone(current.Patterns)
		case errors.Is(err, pubsub.ErrNotFound):
			old = configReader{}
		default:
			return err
		}
		next, err := change(current)
		if next == nil || err != nil {
			return err
		}
		if err := errors.Join(e.limits.CheckNames(next.Channels...), e.limits.CheckNames(next.Patterns...)); err != nil {
			return err
		}
		if space == noSpace {
			return fmt.Errorf("an earlier change of its names is unfinished: %w", syscall.ENOSPC)
		}
		if err := d.replaceConfig(ctx, &old, next); !errors.Is(err, ErrStale) {
			return err
		}
	}
}

// replaceConfig stores next, unless the settings are no longer the old ones.
func (d *fileDurable) replaceConfig(ctx context.Context, old *configReader, next *engine.DurableConfig) (err error) {
	s := d.engine.store
	list, added, removed := edits(&old.config, next)
	if err := store.CheckTransaction(len(list)); err != nil {
		return err
	}
	var staged *store.Pin
	if added+removed > 4*smallSteps || len(list) > smallBytes {
		if staged, err = s.StageNow(ctx, list, editWindow); err != nil {
			return err
		}
		defer staged.Release()
	}
	var id string
	var unfinished bool
	var behind uint64 // a large batch that has to be delivered under the old names
	err = s.Update(ctx, func(tx *store.Tx) error {
		r := d.find(tx)
		if r == nil && old.id != "" || r != nil && (r.ID != old.id || getCounters(tx, rowKey(r.ID)).revision != old.revision) {
			return ErrStale
		}
		if r != nil && r.AwaitsBatch(tx) {
			behind = r.Batch
			return ErrStale
		}
		if added > 0 {
			if err := tx.Admit(min(2*len(list)+4*schema.IDDigits*added, 4*smallBytes) + 2*len(d.name)); err != nil {
				return err
			}
		}
		if r == nil {
			r = d.create(tx)
		}
		r.Limit, r.MaxAge, r.MaxAttempts, r.Overflow = uint64(next.MaxBytes), next.MaxAge, uint64(next.MaxAttempts), next.Overflow
		r.Put(tx)
		dt := new(Tx).Open(tx, r)
		if dt.revision++; staged != nil {
			dt.putChange(staged.Body, 0)
		} else {
			dt.applyEdits(list, func() bool { return false })
		}
		tx.Notify(r.RoomEvent())
		dt.TrimToLimit()
		dt.Save()
		id, unfinished = r.ID, staged != nil || dt.shedding
		return nil
	})
	if behind != 0 {
		return cmp.Or(d.engine.host.DeliverBatch(ctx, behind), err)
	}
	if err != nil || !unfinished {
		return err
	}
	// The change is certain now, so the end of ctx does not stop it.
	err = updateByID(context.WithoutCancel(ctx), s.Update, id, func(dt *Tx) error {
		if err := dt.finishChange(askForSpace); err != nil {
			return err
		}
		if !dt.enforceLimits() {
			return dt.tx.Continue()
		}
		return nil
	})
	if errors.Is(err, pubsub.ErrNotFound) { // it has been deleted since
		return nil
	}
	return err
}

func (d *fileDurable) create(tx *store.Tx) *schema.Record {
	id := store.NewID().String()
	tx.Put(durablesBucket, schema.TopicKey(d.name, ""), []byte(id))
	tx.Put(membersBucket, rowKey(id), counters{}.appendCounters(nil))
	return &schema.Record{ID: id, Durable: true, Event: schema.EventOf(id), Since: tx.Now(), Name: d.name}
}
