package filequeue

import (
	"bytes"
	"path/filepath"
	"slices"
	"strconv"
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

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, path string) *Engine {
	s := must(store.Open(path, store.Options{}))
	t.Cleanup(func() { _ = s.Close() })
	return New(s)
}

func numbered(n int) (items [][]byte) {
	for i := range n {
		items = append(items, strconv.AppendInt(nil, int64(i), 10))
	}
	return items
}

func wantItems(t *testing.T, got, want [][]byte) {
	t.Helper()
	if !slices.EqualFunc(got, want, bytes.Equal) {
		t.Fatalf("got %d items, which are not the %d wanted", len(got), len(want))
	}
}

func newQueue(t *testing.T, bound int) (*Engine, *engine.QueueRef) {
	e := open(t, filepath.Join(t.TempDir(), "test.db"))
	ok(t, e.Create(t.Context(), "q", bound))
	return e, &engine.QueueRef{Name: "q"}
}

func TestLargeBatchesKeepOrderAndCounts(t *testing.T) {
	e, q := newQueue(t, 0)
	ctx, items := t.Context(), numbered(3*maxDirectItems)
	for _, batch := range [][][]byte{items[:5], items[5:15_000], items[15_000:29_990], items[29_990:]} {
		must(e.Put(ctx, q, batch, false))
	}
	ok(t, e.store.Check(ctx, nil))
	got, token, err := e.Reserve(ctx, q, len(items), false)
	ok(t, err)
	wantItems(t, got, items)
	ok(t, e.Settle(ctx, q, token, 20_000))
	if info := must(e.Info(ctx, q)); info.Len != 10_000 || info.Reserved != 0 ||
		info.ProducedBytes != uint64(totalSize(items)) || info.ConsumedBytes != uint64(totalSize(items[:20_000])) {
		t.Errorf("Info = %+v", info)
	}
	wantItems(t, must(e.Get(ctx, q, len(items), false)), items[20_000:])
	must(e.Put(ctx, q, items, false))
	_, _, err = e.Reserve(ctx, q, 100, false)
	ok(t, err)
	must(e.Put(ctx, q, items, false))
	ok(t, e.Delete(ctx, q))
	ok(t, e.store.Check(ctx, nil))
}

func TestStagedBatchIsCutToTheRoomThatIsLeft(t *testing.T) {
	e, q := newQueue(t, 6)
	ctx, items := t.Context(), numbered(9)
	if n := must(e.putStaged(ctx, q, items)); n != 6 {
		t.Fatalf("%d items went in", n)
	}
	if n := must(e.putStaged(ctx, q, items)); n != 0 {
		t.Fatalf("%d items went into a full queue", n)
	}
	wantItems(t, must(e.Get(ctx, q, 3, false)), items[:3])
	must(e.putStaged(ctx, q, items[6:8]))
	must(e.Put(ctx, q, items[8:], false))
	ok(t, e.store.Check(ctx, nil))
	wantItems(t, must(e.Get(ctx, q, 9, false)), items[3:])
	if info := must(e.Info(ctx, q)); info.ProducedBytes != 9 || info.ConsumedBytes != 9 {
		t.Errorf("Info = %+v", info)
	}
}

func TestDeadHandleLeavesItsRunsAndNoneOfItsStagedBatch(t *testing.T) {
	e, q := newQueue(t, 0)
	ctx, items, dying := t.Context(), numbered(2000), open(t, e.store.Path())
	must(e.Put(ctx, q, items, false))
	for range items {
		_, _, err := dying.Reserve(ctx, q, 1, false)
		ok(t, err)
	}
	ok(t, dying.update(ctx, q, func(s *state) error {
		if size := len(s.append(nil)); size > 1<<10 {
			t.Errorf("the record has %d bytes", size)
		}
		markLoose(s.tx, 1, s.tx.Self())
		return nil
	}))
	must(dying.stageSome(ctx, 1, items))
	ok(t, dying.store.Close())
	must(e.store.Sweep(ctx))
	wantItems(t, must(e.Get(ctx, q, 9000, false)), items)
	ok(t, e.update(ctx, q, func(s *state) error {
		if n := s.tx.List(listName(1)).Len(); n != 0 {
			t.Errorf("%d items are still staged", n)
		}
		return nil
	}))
	ok(t, e.store.Check(ctx, nil))
}

func TestLargeItems(t *testing.T) {
	e, q := newQueue(t, 0)
	ctx, items := t.Context(), [][]byte{{}, bytes.Repeat([]byte("a"), 40<<10), bytes.Repeat([]byte("b"), 5<<20)}
	must(e.Put(ctx, q, items, false))
	must(e.Put(ctx, q, items[2:], false))
	got, token, err := e.Reserve(ctx, q, 9, false)
	ok(t, err)
	wantItems(t, got, items)
	ok(t, e.Settle(ctx, q, token, 0))
	wantItems(t, must(e.Get(ctx, q, 9, false)), items)
	wantItems(t, must(e.Get(ctx, q, 9, false)), items[2:])
	if info := must(e.Info(ctx, q)); info.Len != 0 || info.ConsumedBytes != info.ProducedBytes {
		t.Errorf("Info = %+v", info)
	}
	ok(t, e.store.Check(ctx, nil))
}
