package durable

import (
	"context"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// A durable subscription that is created from a log copies nothing. It collects live messages
// from that moment, and its history is a range of the log's list, which it reads first.
//
// The log keeps its limits all the same. Before it trims an entry that such a range still has, it
// hands the entry over to a list of the subscription's. So the history is that list, and then
// the rest of the range. A log that is deleted leaves its list until the last range has been read.
//
//	logs.replays  log's id, subscription's id   -> the two ends of a range that is not empty
//	history       the list subscription's id    -> the entries that have been handed over
const (
	replaysBucket store.Bucket = "logs.replays"
	historyBucket store.Bucket = "history"
)

func historyList(id string) store.ListName { return store.ListName{Bucket: historyBucket, Key: id} }

// A replayRow is the range of a log that a durable subscription has yet to read.
type replayRow struct {
	log, durable string // their ids
	next, end    store.Position
}

func (r replayRow) key() []byte { return []byte(r.log + r.durable) }

func parseReplay(tx *store.Tx, key, value []byte) replayRow {
	d := store.NewDecoder(value)
	r := replayRow{next: d.Position(), end: d.Position()}
	if len(key) != 2*schema.IDDigits || r.next.Seq >= r.end.Seq {
		d.Fail()
	}
	tx.CheckDecoded(&d, replaysBucket, key)
	r.log, r.durable = string(key[:schema.IDDigits]), string(key[schema.IDDigits:])
	return r
}

// store writes the row, or deletes it if the range is empty.
func (r replayRow) store(tx *store.Tx) {
	if r.next != r.end {
		tx.Put(replaysBucket, r.key(), store.AppendPosition(store.AppendPosition(nil, r.next), r.end))
		return
	}
	tx.Delete(replaysBucket, r.key())
	if tx.Get(schema.SubscriptionsBucket, []byte(r.log)) == nil {
		releaseDeletedLog(tx, r.log)
	} else if other, _ := tx.First(replaysBucket, []byte(r.log)); other == nil {
		log, err := schema.GetRecord(tx, r.log)
		tx.Fail(err)
		log.Replayed = false
		log.Put(tx)
	}
}

// releaseDeletedLog removes the entries of a deleted log that are before all its ranges, and its
// list if it has no range.
func releaseDeletedLog(tx *store.Tx, id string) {
	list := tx.List(schema.LogList(id))
	head := list.Tail()
	for key, value := range tx.Scan(replaysBucket, []byte(id)) {
		if r := parseReplay(tx, key, value); r.next.Seq < head.Seq {
			head = r.next
		}
	}
	if head == list.Tail() {
		list.Drop()
	} else {
		list.Trim(head)
	}
}

// handOver gives the entries before head to the subscriptions that have yet to read them, as far
// as the transaction has time and the disk has room. It returns how far the list can be trimmed,
// and false if another transaction could get further.
func (lt logTx) handOver(head store.Position) (free store.Position, done bool) {
	tx, copied := lt.tx, false
	free, done = head, true
	for key, value := range tx.Scan(replaysBucket, []byte(lt.ID)) {
		r := parseReplay(tx, key, value)
		from, wanted := r.next, min(head.Seq, r.end.Seq)
		for r.next.Seq < wanted && done && !tx.DiskFull() {
			if copied && tx.OverBudget() {
				done = false
				break
			}
			data, body, next := lt.list.Entry(r.next)
			tx.List(historyList(r.durable)).AppendWith(body, data)
			r.next, copied = next, true
		}
		if r.next != from {
			r.store(tx)
		}
		if r.next != r.end && r.next.Seq < free.Seq {
			free = r.next
		}
	}
	return free, done
}

// Replay takes effect in one small commit, however long the history is.
func (l *fileLog) Replay(ctx context.Context, name string, config engine.DurableConfig, from engine.Start) error {
	if err := l.engine.limits.CheckName(name); err != nil {
		return err
	}
	d := &fileDurable{engine: l.engine, name: name}
	return l.change(ctx, func(lt logTx) error {
		tx, names := lt.tx, topicsOf(lt.tx, lt.ID)
		if d.find(tx) != nil {
			return pubsub.ErrExists
		}
		at, missed, err := lt.place(from)
		if err != nil {
			return err
		}
		if err := tx.Admit(names.rowBytes() + 2*len(name) + len(l.name)); err != nil {
			return err
		}
		r := d.create(tx)
		r.Limit, r.MaxAge, r.MaxAttempts, r.Overflow, r.Log = uint64(config.MaxBytes), config.MaxAge, uint64(config.MaxAttempts), config.Overflow, lt.ID
		r.Put(tx)
		names.subscribe(tx, r.ID)
		dt := new(Tx).Open(tx, r)
		if dt.replaying = at != lt.list.Tail(); dt.replaying {
			replayRow{log: lt.ID, durable: r.ID, next: at, end: lt.list.Tail()}.store(tx)
		}
		lt.Replays, lt.Replayed = lt.Replays+1, lt.Replayed || dt.replaying
		lt.Put(tx)
		dt.drop(missed)
		dt.TrimToLimit()
		dt.Save()
		return nil
	})
}
