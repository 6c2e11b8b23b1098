package filepriority

import (
	"errors"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// Rewrites and reads stop after one step, and other handles go on meanwhile.
func TestInterruptedRewrites(t *testing.T) {
	ctx, path, random := t.Context(), filepath.Join(t.TempDir(), "test.db"), rand.New(rand.NewPCG(3, 4))
	ids := oneShard(2500)
	handles, model := []*Engine{open(t, path), open(t, path), open(t, path)}, map[uint32]rank{}
	type held struct {
		e                   *Engine
		token               uint64
		released, confirmed rank
	}
	holds := map[uint32]*held{}
	best := func() (top entry) {
		for id, r := range model {
			if top.none() || r.before(top.rank) {
				top = entry{id, r}
			}
		}
		return top
	}
	e, adding, stopped := handles[0], 100, 0
	spent := func() bool { return true }
	for step := range uint64(20_000) {
		if step > 3000 && random.IntN(30) == 0 {
			e, adding = handles[random.IntN(3)], 20+random.IntN(80)
			if random.IntN(6) == 0 {
				e.state.cache = cache{}
			}
			rewrite := random.IntN(2) == 0
			ok(t, handles[random.IntN(3)].transact(ctx, "q", writes, func(s *state) error {
				tops, err := s.tops()
				if err != nil || s.items == 0 {
					return err
				}
				sh := s.queue.shard(0)
				if err = s.read(sh, tops.tops[0], spent); err == nil && rewrite {
					s.cache.dirty, s.changed = true, true
					err = sh.rewrite(spent)
				}
				if errors.Is(err, errUnfinished) {
					stopped++
					return nil
				}
				return err
			}))
		}
		id, n := ids[random.IntN(len(ids))], random.IntN(10)
		switch h := holds[id]; {
		case random.IntN(100) < adding || len(model) == 0:
			amount := random.Uint32N(3)
			var want rank
			if h != nil {
				h.released, h.confirmed = h.released.raised(amount, step+1), h.confirmed.raised(amount, step+1)
				want = h.released
			} else {
				want = model[id].raised(amount, step+1)
				model[id] = want
			}
			if must(e.Update(ctx, "q", id, amount)) != want.priority {
				t.Fatalf("step %d: wrong priority", step)
			}
		case n < 1:
			if err := e.Remove(ctx, "q", id); (err != nil) != (model[id].none() && h == nil) {
				t.Fatalf("step %d: Remove = %v", step, err)
			}
			delete(model, id)
			delete(holds, id)
		case n < 4:
			for id, h := range holds {
				ok(t, h.e.Settle(ctx, "q", id, h.token, n == 1))
				if delete(holds, id); n != 1 {
					model[id] = h.released
				} else if !h.confirmed.none() {
					model[id] = h.confirmed
				}
				break
			}
		case n < 7:
			want := best()
			got, token, err := e.Reserve(ctx, "q", false)
			if err != nil || got != want.item() {
				t.Fatalf("step %d: %v %v, want %v", step, got, err, want)
			}
			holds[got.ID] = &held{e: e, token: token, released: want.rank}
			delete(model, got.ID)
		default:
			want := best()
			if got, err := e.Next(ctx, "q", false); err != nil || got != want.item() {
				t.Fatalf("step %d: %v %v, want %v", step, got, err, want)
			}
			delete(model, want.id)
		}
	}
	if stopped == 0 {
		t.Error("no read or rewrite was interrupted")
	}
	ok(t, e.store.Check(ctx, nil))
}

// A batch that confirms an item and then updates it must read the shard in CheckSteps, in slices.
func TestConfirmThenUpdateReadsTheShardFirst(t *testing.T) {
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "test.db")
	e, other := open(t, path), open(t, path)
	ids := oneShard(40_000)
	must(e.Update(ctx, "q", ids[0], 1))
	_, token, err := e.Reserve(ctx, "q", false)
	ok(t, err)
	for _, id := range ids[1:] {
		must(other.Update(ctx, "q", id, 1))
	}
	steps := []engine.PrioritySteps{{Name: "q", Steps: []engine.PriorityStep{{ID: ids[0], Token: token}, {ID: ids[0], Amount: 1}}}}
	ok(t, e.store.Update(ctx, func(tx *store.Tx) error {
		first, err := e.CheckSteps(tx, steps)
		if err != nil {
			return err
		}
		unread := tx.List(shardName(e.state.id, 0)).Tail().Off - e.state.cache.queues["q"].shards[0].at.Off
		if e.ApplySteps(tx, steps, first); unread > 0 {
			t.Errorf("ApplySteps read %d bytes in one step", unread)
		}
		return nil
	}))
}
