package filepriority

import (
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

func TestHandlesAgreeWhileLogsAreRewritten(t *testing.T) {
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "test.db")
	ids := oneShard(1500)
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

// oneShard returns n ids of the first shard.
func oneShard(n int) (ids []uint32) {
	for id := uint32(0); len(ids) < n; id++ {
		if shardOf(id) == 0 {
			ids = append(ids, id)
		}
	}
	return ids
}

// Handles take turns of random length, so each meets cuts, rewrites and taken items that it has
// not seen, from every distance.
func TestHandlesAgreeOnWhatWasTaken(t *testing.T) {
	for _, ids := range [][]uint32{oneShard(5), oneShard(60), oneShard(900), {1, 2, 3, 4, 5, 6, 7, 8, 9}} {
		ctx, path, random := t.Context(), filepath.Join(t.TempDir(), "test.db"), rand.New(rand.NewPCG(1, 2))
		handles, model := []*Engine{open(t, path), open(t, path), open(t, path)}, map[uint32]rank{}
		best := func() (top entry) {
			for id, r := range model {
				if top.none() || r.before(top.rank) {
					top = entry{id, r}
				}
			}
			return top
		}
		e, adding := handles[0], 0
		for step := range uint64(15_000) {
			if random.IntN(1+len(ids)/4) == 0 {
				e, adding = handles[random.IntN(len(handles))], random.IntN(100)
				if random.IntN(4) == 0 {
					e.state.cache = cache{}
				}
			}
			switch id, n := ids[random.IntN(len(ids))], random.IntN(10); {
			case random.IntN(80) < adding || len(model) == 0:
				amount := random.Uint32N(4)
				if model[id] = model[id].raised(amount, step+1); must(e.Update(ctx, "q", id, amount)) != model[id].priority {
					t.Fatalf("step %d: Update gave the wrong priority", step)
				}
			case n < 2:
				if err := e.Remove(ctx, "q", id); (err != nil) != model[id].none() {
					t.Fatalf("step %d: Remove = %v", step, err)
				}
				delete(model, id)
			default:
				got, token, err := e.Reserve(ctx, "q", false)
				if want := best().item(); err != nil || got != want {
					t.Fatalf("step %d: Reserve = %v, %v; want %v", step, got, err, want)
				}
				if ok(t, e.Settle(ctx, "q", got.ID, token, n > 3)); n > 3 {
					delete(model, got.ID)
				}
			}
		}
		ok(t, e.store.Check(ctx, nil))
	}
}

// On a full disk there is only the store's reserve for a log to grow into.
func TestLogHardlyGrowsAsItemsGo(t *testing.T) {
	for name, byID := range map[string]bool{"taken": false, "removed": true} {
		t.Run(name, func(t *testing.T) {
			e, random, ids := open(t, filepath.Join(t.TempDir(), "test.db")), rand.New(rand.NewPCG(1, 2)), oneShard(3000)
			for _, id := range ids {
				must(e.Update(t.Context(), "q", id, random.Uint32()))
			}
			sizeAfter := func(change func(*state) error) (size uint64) {
				ok(t, e.transact(t.Context(), "q", writes, func(s *state) error {
					err := change(s)
					log := s.tx.List(shardName(s.id, 0))
					size = log.Tail().Off - log.Head().Off
					return err
				}))
				return size
			}
			most := sizeAfter(func(s *state) error { // the least that the log can take
				_, err := s.shardToChange(ids[0], true)
				return err
			})
			if byID {
				most += most / 32
			}
			for i, id := range ids {
				size := sizeAfter(func(s *state) (err error) {
					if byID {
						return s.place(entry{id: id}, true)
					}
					_, err = s.take()
					return err
				})
				if left := len(ids) - i - 1; size > most || size > uint64(4*setSize*left+2*logSlack) {
					t.Fatalf("the log has %d bytes with %d items, and may never have over %d", size, left, most)
				}
			}
		})
	}
}
