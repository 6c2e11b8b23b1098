//go:build privileged

package faults

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// A session is a database, open both through the public API and as a store.
type session struct {
	*rlite.DB
	store *store.Store
}

func openSession(path string) (s session, err error) {
	if s.DB, err = rlite.Open(path, rlite.WithBusyTimeout(testproc.Patience)); err != nil {
		return s, err
	}
	if s.store, err = store.Open(path, store.Options{BusyTimeout: testproc.Patience}); err != nil {
		return s, errors.Join(err, s.DB.Close())
	}
	return s, nil
}

func (s session) Close() error { return errors.Join(s.store.Close(), s.DB.Close()) }

// A backlog is one system's way of filling a disk with numbered items, and of emptying it.
type backlog struct {
	diskMiB int
	some    int // items that leave most of the disk free

	create, purge func(context.Context, session) error
	add           func(ctx context.Context, db session, n int) error
	consume       func(ctx context.Context, db session, from, to int) error
	length        func(context.Context, session) (int, error)
}

var backlogs = map[string]backlog{
	"store":          storeBacklog(1 << 10),
	"store-bodies":   storeBacklog(200 << 10),
	"durable":        durableBacklog(1 << 10),
	"durable-bodies": durableBacklog(200 << 10),
	"log":            logBacklog(1 << 10),
	"log-bodies":     logBacklog(200 << 10),
	"queue":          queueBacklog(1 << 10),
	"queue-bodies":   queueBacklog(200 << 10),
	"priority":       priorityBacklog(),
	"priority-by-id": priorityBacklogByID(),
}

func nthItem(size, n int) []byte { return append(number(n), make([]byte, size)...) }

func wantItem(item []byte, size, n int) error {
	if !bytes.Equal(item, nthItem(size, n)) {
		return fmt.Errorf("item %d has %d bytes, and starts with %.8x", n, len(item), item)
	}
	return nil
}

// The store's backlog is a list. Each item that is consumed is first held in a row.
func storeBacklog(size int) backlog {
	const held store.Bucket = "held"
	name := store.ListName{Bucket: "backlog", Key: "all"}
	take := func(ctx context.Context, db session, n int) error {
		var row store.Row
		err := db.store.Update(ctx, func(tx *store.Tx) error {
			list := tx.List(name)
			data, body, next := list.Entry(list.Head())
			row = store.Row{Key: number(n), Value: bytes.Clone(data), Body: body}
			tx.PutRow(held, row)
			list.Trim(next)
			return nil
		})
		if err == nil && !row.Body.None() {
			row.Value, err = db.store.ReadBody(ctx, row.Body)
		}
		if err != nil {
			return err
		}
		return errors.Join(wantItem(row.Value, size, n), db.store.Update(ctx, func(tx *store.Tx) error {
			tx.Delete(held, row.Key)
			return nil
		}))
	}
	return backlog{
		diskMiB: 48, some: 8 << 20 / size,
		create: func(context.Context, session) error { return nil },
		purge: func(ctx context.Context, db session) error {
			return db.store.Update(ctx, func(tx *store.Tx) error {
				tx.List(name).Drop()
				return nil
			})
		},
		add: func(ctx context.Context, db session, n int) error {
			item := nthItem(size, n)
			pin, err := db.store.Stage(ctx, item)
			if err != nil {
				return err
			}
			defer pin.Release()
			return db.store.Add(ctx, size, func(tx *store.Tx) error {
				if store.NeedsBody(size, 1) {
					tx.List(name).AppendWith(tx.Body(item, pin))
				} else {
					tx.List(name).Append(item)
				}
				return nil
			})
		},
		consume: func(ctx context.Context, db session, from, to int) (err error) {
			for n := from; n < to && err == nil; n++ {
				err = take(ctx, db, n)
			}
			return err
		},
		length: func(ctx context.Context, db session) (n int, err error) {
			err = db.store.View(ctx, func(tx *store.Tx) error {
				n = int(tx.List(name).Len())
				return nil
			})
			return n, err
		},
	}
}

func durableBacklog(size int) backlog {
	return backlog{
		diskMiB: 48, some: 8 << 20 / size,
		create: func(ctx context.Context, db session) error {
			return db.Durable("jobs").Create(ctx, pubsub.WithChannels("news"))
		},
		purge: func(ctx context.Context, db session) error {
			_, err := db.Durable("jobs").Purge(ctx)
			return err
		},
		add: func(ctx context.Context, db session, n int) error {
			_, err := db.Publish(ctx, "news", nthItem(size, n))
			return err
		},
		consume: func(ctx context.Context, db session, from, to int) error {
			m, err := db.Durable("jobs").Join(ctx)
			if err != nil {
				return err
			}
			for from < to && err == nil {
				var batch []pubsub.Delivery
				batch, err = m.TryReceiveBatch(ctx, min(to-from, 100))
				for _, d := range batch {
					err, from = errors.Join(err, wantItem(d.Payload, size, from), d.Ack(ctx)), from+1
				}
			}
			return errors.Join(err, m.Close())
		},
		length: func(ctx context.Context, db session) (int, error) {
			info, err := db.Durable("jobs").Info(ctx)
			return int(info.Backlog), err
		},
	}
}

// A log is emptied by lowering its limit for a moment, and in the end by deleting it.
func logBacklog(size int) backlog {
	config := pubsub.LogConfig{Channels: []string{"news"}}
	create := func(ctx context.Context, db session) error { return db.Log("audit").Create(ctx, config) }
	purge := func(ctx context.Context, db session) error {
		return errors.Join(db.Log("audit").Delete(ctx), create(ctx, db))
	}
	length := func(ctx context.Context, db session) (int, error) {
		info, err := db.Log("audit").Info(ctx)
		return int(info.Entries), err
	}
	return backlog{
		diskMiB: 48, some: 8 << 20 / size, create: create, purge: purge, length: length, add: durableBacklog(size).add,
		consume: func(ctx context.Context, db session, from, to int) error {
			log, next := db.Log("audit"), from
			for e, err := range log.Entries(ctx, pubsub.FromStart) {
				if next == to {
					break
				} else if err := errors.Join(err, wantItem(e.Payload, size, next)); err != nil {
					return err
				}
				next++
			}
			entries, err := length(ctx, db)
			if err != nil || next != to {
				return errors.Join(err, fmt.Errorf("read up to item %d, want %d", next, to))
			}
			lowered := config
			if lowered.MaxEntries = int64(entries - (to - from)); lowered.MaxEntries == 0 {
				return purge(ctx, db)
			}
			return errors.Join(log.Update(ctx, lowered), log.Update(ctx, config))
		},
	}
}

func queueBacklog(size int) backlog {
	create := func(ctx context.Context, db session) error { return db.Queue("q").Create(ctx, 0) }
	return backlog{
		diskMiB: 48, some: 8 << 20 / size, create: create,
		purge: func(ctx context.Context, db session) error {
			return errors.Join(db.Queue("q").Delete(ctx), create(ctx, db))
		},
		add: func(ctx context.Context, db session, n int) error { return db.Queue("q").Put(ctx, nthItem(size, n)) },
		consume: func(ctx context.Context, db session, from, to int) error {
			for from < to {
				r, err := db.Queue("q").TryReserve(ctx, min(to-from, 100))
				if err != nil {
					return err
				}
				for _, item := range r.Items {
					err, from = errors.Join(err, wantItem(item, size, from)), from+1
				}
				if err = errors.Join(err, r.Confirm(ctx)); err != nil {
					return err
				}
			}
			return nil
		},
		length: func(ctx context.Context, db session) (int, error) { return db.Queue("q").Len(ctx) },
	}
}

// scatteredID gives items ids such that taking them in order changes pages all over the file.
func scatteredID(n int) uint32 { return uint32(n) * 2654435761 }

// The items of this one are at random places, and go by Remove. Some are reserved and released first.
func priorityBacklogByID() backlog {
	b := priorityBacklog()
	b.add = func(ctx context.Context, db session, n int) error {
		_, err := db.PriorityQueue("p").Update(ctx, scatteredID(n), scatteredID(n*n)>>1)
		return err
	}
	b.consume = func(ctx context.Context, db session, from, to int) (err error) {
		q := db.PriorityQueue("p")
		for n := from; n < to && err == nil; n++ {
			if n%8 == 0 {
				r, err := q.TryReserve(ctx)
				if err == nil {
					err = r.Release(ctx)
				}
				if err != nil {
					return err
				}
			}
			err = q.Remove(ctx, scatteredID(n))
		}
		return err
	}
	return b
}

func priorityBacklog() backlog {
	return backlog{
		diskMiB: 20, some: 40_000,
		create: func(context.Context, session) error { return nil },
		purge:  func(ctx context.Context, db session) error { return db.PriorityQueue("p").Delete(ctx) },
		add: func(ctx context.Context, db session, n int) error {
			_, err := db.PriorityQueue("p").Update(ctx, scatteredID(n), 1)
			return err
		},
		consume: func(ctx context.Context, db session, from, to int) error {
			for n := from; n < to; n++ {
				if item, err := db.PriorityQueue("p").TryNext(ctx); err != nil || item.ID != scatteredID(n) {
					return errors.Join(err, fmt.Errorf("item %d is %v", n, item))
				}
			}
			return nil
		},
		length: func(ctx context.Context, db session) (int, error) { return db.PriorityQueue("p").Len(ctx) },
	}
}
