package filepriority

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func open(t *testing.T, path string) *Engine {
	s := must(store.Open(path, store.Options{}))
	t.Cleanup(func() { _ = s.Close() })
	return New(s)
}

func TestHandlesAgreeWhileLogsAreCleaned(t *testing.T) {
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "test.db")
	var ids []uint32
	for id := uint32(0); len(ids) < 1500; id++ {
		if shardOf(id) == 0 {
			ids = append(ids, id)
		}
	}
	handles, model, random := []*Engine{open(t, path), open(t, path)}, map[uint32]uint32{}, rand.New(rand.NewPCG(1, 2))
	for i := range 20_000 {
		id, amount := ids[random.IntN(len(ids))], random.Uint32N(1000)
		if model[id] += amount; must(handles[i/700%2].Update(ctx, "q", id, amount)) != model[id] {
			t.Fatalf("update %d gave the wrong priority", i)
		}
	}
	ok(t, handles[0].store.Check(ctx, nil))
	cold, last := open(t, path), ^uint32(0)
	for range len(model) {
		item := must(cold.Next(ctx, "q", false))
		if item.Priority > last || item.Priority != model[item.ID] {
			t.Fatalf("got %+v after the priority %d", item, last)
		}
		last = item.Priority
	}
}

func TestManyReservations(t *testing.T) {
	const n = 5000
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "test.db")
	e, dying := open(t, path), open(t, path)
	reserveAll := func(e *Engine) {
		for range n {
			_, _, err := e.Reserve(ctx, "q", false)
			ok(t, err)
		}
	}
	for id := range uint32(n) {
		must(e.Update(ctx, "q", id, id%100))
	}
	reserveAll(dying)
	ok(t, dying.store.Close())
	want := engine.PriorityStats{Info: engine.PriorityInfo{Name: "q", Len: n, Updates: n}, Pools: 100}
	if got := must(e.Stats(ctx, "q")); got != want {
		t.Errorf("Stats = %+v", got)
	}
	reserveAll(e)
	ok(t, e.Delete(ctx, "q"))
	if list := must(e.List(ctx)); len(list) != 0 {
		t.Errorf("List = %+v", list)
	}
	ok(t, e.store.Check(ctx, nil))
}

func TestTightLogShrinksAsItemsAreTaken(t *testing.T) {
	const n = 3000
	e, random := open(t, filepath.Join(t.TempDir(), "test.db")), rand.New(rand.NewPCG(1, 2))
	ok(t, e.store.Update(t.Context(), func(tx *store.Tx) error {
		sh := newShard(shardName(1, 0))
		log := tx.List(sh.name)
		for id := range uint32(n) {
			sh.write(log, entry{id, newRank(random.Uint32(), 1)}, false)
		}
		size := func() uint64 { return log.Tail().Off - log.Head().Off }
		for full := size(); len(sh.ranks) > 0; {
			if sh.write(log, entry{id: sh.top().id}, true); size() > full {
				return fmt.Errorf("the log has %d bytes with %d items, and had %d with all", size(), len(sh.ranks), full)
			}
		}
		return nil
	}))
}
