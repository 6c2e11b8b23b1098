package filepriority

import (
	"errors"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/priority"
)

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newEngine returns an engine whose queue "q" has item 1 waiting at priority 1, and
// item 2 reserved.
func newEngine(t *testing.T) (*Engine, *priority.Queue) {
	s, err := store.Open(filepath.Join(t.TempDir(), "test.db"), store.Options{JournalSize: 256 << 10})
	ok(t, err)
	t.Cleanup(func() { ok(t, s.Close()) })
	e := New(s)
	q := (*priority.Queue)(engine.NewHandle(engine.PriorityQueue{Engine: e, Name: "q"}))
	for id := uint32(1); id <= 2; id++ {
		_, err := q.Update(t.Context(), id, id)
		ok(t, err)
	}
	_, err = q.Reserve(t.Context())
	ok(t, errors.Join(err, s.Check(t.Context(), nil)))
	return e, q
}

func TestCacheForgetsWhatWasRolledBack(t *testing.T) {
	e, q := newEngine(t)
	err := e.transact(t.Context(), "q", writes, func(s *state) error {
		return errors.Join(s.place(entry{1, newRank(99, 1)}, false), store.ErrCorrupt)
	})
	if !errors.Is(err, store.ErrCorrupt) {
		t.Fatal(err)
	}
	if got, err := q.Update(t.Context(), 1, 1); got != 2 || err != nil {
		t.Errorf("Update = %d, %v; want 2", got, err)
	}
	ok(t, e.store.Check(t.Context(), nil))
}

func TestLogsAndCacheStayBounded(t *testing.T) {
	e, q := newEngine(t)
	for i := range 1000 {
		_, err := q.Update(t.Context(), 1, 1)
		_, otherErr := e.Update(t.Context(), strconv.Itoa(i), 1, 1)
		ok(t, errors.Join(err, otherErr))
	}
	if n := len(e.state.cache.queues); n > 3*minPruneSize {
		t.Errorf("the cache has %d queues", n)
	}
	ok(t, e.transact(t.Context(), "q", reads, func(s *state) error {
		sh, err := s.shard(shardOf(1))
		if log := sh.log; log.Bytes() > 2*logSlack || len(sh.heap) > 2*logSlack/setSize {
			t.Errorf("one item has a log of %d bytes and a heap of %d", log.Bytes(), len(sh.heap))
		}
		return err
	}))
}

func TestCheckFindsDamage(t *testing.T) {
	log := func(s *state, id uint32) *store.List { return s.tx.List(shardName(s.id, shardOf(id))) }
	set := func(id, priority uint32) []byte { return appendEntry([]byte{logSet}, entry{id, newRank(priority, 1)}) }
	for want, damage := range map[string]func(*state){
		"malformed record":    func(s *state) { s.tx.Put(queuesBucket, s.key, []byte{1}) },
		"malformed key":       func(s *state) { s.tx.Put(queuesBucket, []byte{9}, nil) },
		"is malformed":        func(s *state) { log(s, 1).Append([]byte("x")) },
		"which it is not":     func(s *state) { log(s, 1).Append(set(1, 9)) },
		"best item of its":    func(s *state) { log(s, 1).Append(appendEntry([]byte{logCut}, entry{1, newRank(0, 1)})) },
		"out of its place":    func(s *state) { log(s, 1).Append(set(3, 0)) },
		"and counts 7":        func(s *state) { s.items, s.changed = 7, true },
		"has no holder":       func(s *state) { s.holders, s.changed = nil, true },
		"reserved by process": func(s *state) { s.tx.Delete(reservedBucket, s.holdKey(2)) },
		"belongs to no queue": func(s *state) { log(s, 3).Append(set(3, 1)) },
		"belong to no item":   func(s *state) { s.tx.Put(reservedBucket, []byte("x"), nil) },
	} {
		t.Run(want, func(t *testing.T) {
			e, _ := newEngine(t)
			ok(t, e.transact(t.Context(), "q", writes, func(s *state) error {
				damage(s)
				return nil
			}))
			if err := e.store.Check(t.Context(), nil); !errors.Is(err, store.ErrCorrupt) || !strings.Contains(err.Error(), want) {
				t.Errorf("Check = %v", err)
			}
		})
	}
}
