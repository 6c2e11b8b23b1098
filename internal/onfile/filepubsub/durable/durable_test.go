package durable

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// NewFront returns the engine that publishes. Only the external tests can import it, and they set this.
var NewFront func(*store.Store) engine.PubSub

// A jobsHandle is a handle with the durable subscription "jobs". Closing its store without its
// engine is what a death looks like to the others.
type jobsHandle struct {
	*fileDurable
	front engine.PubSub
	t     *testing.T
	path  string
}

func openJobs(t *testing.T, path string, busyTimeout time.Duration) jobsHandle {
	t.Helper()
	s, err := store.Open(path, store.Options{BusyTimeout: busyTimeout, MaintenanceInterval: time.Hour})
	h := jobsHandle{t: t, path: path}
	h.ok(err)
	t.Cleanup(func() { _ = s.Close() })
	// The tests count what one call does, so the sweep that follows a checkpoint must not join in.
	// A sweep ends at the first system that fails.
	s.Register(store.System{Sweep: func(context.Context) (int, error) { return 0, errors.ErrUnsupported }})
	h.front = NewFront(s)
	h.fileDurable = h.front.Durable("jobs").(*fileDurable)
	return h
}

// newJobs creates the subscription on the channel "c". It must pass the check when the test ends.
func newJobs(t *testing.T, maxAttempts int) jobsHandle {
	t.Helper()
	h := openJobs(t, filepath.Join(t.TempDir(), "t.db"), 0)
	h.set(func(c *engine.DurableConfig) {
		c.Channels, c.MaxBytes, c.MaxAttempts, c.Overflow = []string{"c"}, 1<<30, maxAttempts, engine.DropOldest
	})
	t.Cleanup(func() { h.view(func(tx *store.Tx) error { return errors.Join(Check(tx)...) }) })
	return h
}

func (h jobsHandle) ok(err error) {
	if h.t.Helper(); err != nil {
		h.t.Fatal(err)
	}
}

func (h jobsHandle) view(fn func(*store.Tx) error) {
	h.t.Helper()
	h.ok(h.engine.store.View(context.Background(), fn))
}

func (h jobsHandle) set(change func(*engine.DurableConfig)) {
	h.t.Helper()
	h.ok(h.Configure(h.t.Context(), func(c *engine.DurableConfig) (*engine.DurableConfig, error) {
		if c == nil {
			c = new(engine.DurableConfig)
		}
		change(c)
		return c, nil
	}))
}

func (h jobsHandle) info() engine.DurableInfo {
	h.t.Helper()
	info, err := h.Info(h.t.Context())
	h.ok(err)
	return info
}

func (h jobsHandle) join(deadline time.Duration) engine.Member {
	h.t.Helper()
	m, err := h.Join(h.t.Context(), engine.MemberConfig{MaxUnacked: 1 << 30, AckDeadline: deadline})
	h.ok(err)
	return m
}

// publish publishes the numbers below n.
func (h jobsHandle) publish(n int) {
	h.t.Helper()
	batch := make([]engine.Publication, n)
	for i := range batch {
		batch[i] = engine.Publication{Channel: "c", Payload: []byte(strconv.Itoa(i))}
	}
	_, err := h.front.PublishBatch(h.t.Context(), batch)
	h.ok(err)
}

func (h jobsHandle) take(m engine.Member, n int) (all []engine.Delivery) {
	h.t.Helper()
	for len(all) < n {
		batch, err := m.Take(h.t.Context(), n-len(all), false)
		h.ok(err)
		all = append(all, batch...)
	}
	return all
}

// dieHolding has two members of another handle take manyMessages in turns, and die.
func (h jobsHandle) dieHolding() {
	h.t.Helper()
	other := openJobs(h.t, h.path, 0)
	both := [...]engine.Member{other.join(0), other.join(0)}
	for i := range 10 {
		other.take(both[i%2], manyMessages/10)
	}
	h.ok(other.engine.store.Close())
}

// stored returns the counters as they are, without the refresh that Info does.
func (h jobsHandle) stored() (c counters) {
	h.t.Helper()
	h.view(func(tx *store.Tx) error {
		c = getCounters(tx, rowKey(h.find(tx).ID))
		return nil
	})
	return c
}

func receiptsOf(all []engine.Delivery) []engine.Receipt {
	return engine.ConvertAll(all, func(d engine.Delivery) engine.Receipt { return engine.Receipt{ID: d.ID, Attempt: d.Attempt} })
}

const manyMessages = 6000

// nakAll fails one attempt of manyMessages.
func (h jobsHandle) nakAll() {
	m := h.join(0)
	_, err := m.Settle(context.Background(), receiptsOf(h.take(m, manyMessages)), engine.Verdict{Kind: engine.VerdictNak})
	h.ok(errors.Join(err, m.Close()))
}

func TestDeadMembersMessagesComeBackInSlicesAndInOrder(t *testing.T) {
	h := newJobs(t, 0)
	h.publish(manyMessages + 10)
	h.dieHolding()
	m := h.join(0)
	all := h.take(m, 1)
	if n := h.stored().retrying; n > manyMessages*2/3 {
		t.Errorf("taking one message has released %d", n)
	}
	all = append(all, h.take(m, manyMessages+9)...)
	for i, d := range all {
		if string(d.Message.Payload) != strconv.Itoa(i) || (d.Attempt == 2) != (i < manyMessages) {
			t.Fatalf("delivery %d is attempt %d of %s", i, d.Attempt, d.Message.Payload)
		}
	}
	late, err := m.Settle(t.Context(), receiptsOf(all), engine.Verdict{})
	if info := h.info(); err != nil || late != 0 || info.Acked != uint64(len(all)) || info.Unacked != 0 || len(info.Members) != 1 {
		t.Errorf("after acknowledging all: %d late, %v, %+v", late, err, info)
	}
}

func TestCountsAreRightAfterSlicedCalls(t *testing.T) {
	h := newJobs(t, 1)
	h.publish(manyMessages)
	if h.nakAll(); h.info().Parked != manyMessages {
		t.Fatalf("after the failures: %+v", h.info())
	}
	page, err := h.Parked(t.Context(), 0, 1000)
	h.ok(err)
	ids := engine.ConvertAll(page, func(d engine.Delivery) uint64 { return d.ID })
	if n, err := h.Retry(t.Context(), append(slices.Clone(ids), 1<<62)); n != 0 || !errors.Is(err, pubsub.ErrNotFound) {
		t.Errorf("with an unknown id: %d, %v", n, err)
	}
	some, err := h.Retry(t.Context(), ids)
	h.ok(err)
	rest, err := h.Retry(t.Context(), nil)
	if h.ok(err); some != 1000 || some+rest != manyMessages {
		t.Errorf("retried %d and %d", some, rest)
	}
	m := h.join(0)
	h.take(m, manyMessages)
	if h.ok(m.Close()); h.stored().retrying != manyMessages {
		t.Errorf("after Close: %+v", h.stored())
	}
	h.set(func(c *engine.DurableConfig) { c.MaxBytes = 1 })
	if c := h.stored(); c.retrying != 1 || c.dropped != manyMessages-1 {
		t.Errorf("after lowering the limit: %+v", c)
	}
}

func TestManyMissedDeadlines(t *testing.T) {
	h := newJobs(t, 0)
	h.publish(manyMessages)
	m := h.join(time.Nanosecond)
	batch, err := m.Take(t.Context(), manyMessages, false)
	h.ok(err)
	if info := h.info(); info.Retrying != int64(len(batch)) || info.Unacked != 0 || len(batch) < 1000 {
		t.Errorf("after taking %d: %+v", len(batch), info)
	}
}

func TestPublishLeavesLongSheddingToLaterCalls(t *testing.T) {
	h := newJobs(t, 1)
	h.publish(manyMessages)
	h.nakAll()
	limit := h.info().Bytes
	h.set(func(c *engine.DurableConfig) { c.MaxBytes = limit })
	_, err := h.front.Publish(t.Context(), "c", make([]byte, limit))
	if h.ok(err); h.stored().parked == 0 {
		t.Error("one publish has dropped all the parked messages")
	}
	if info := h.info(); info.Parked != 0 || info.Backlog != 1 || info.Dropped != manyMessages {
		t.Errorf("afterwards: %+v", info)
	}
}

func TestPurgeAndDeleteMoveNothing(t *testing.T) {
	h := newJobs(t, 0)
	// Each write to a bucket raises its version by one.
	writes := func(fn func()) (n uint64) {
		h.view(func(tx *store.Tx) error { n = tx.Version(retryingBucket) + tx.Version(unackedBucket); return nil })
		fn()
		h.view(func(tx *store.Tx) error { n = tx.Version(retryingBucket) + tx.Version(unackedBucket) - n; return nil })
		return n
	}
	fill := func() {
		h.publish(2*manyMessages + 1)
		m := h.join(0)
		h.take(m, manyMessages)
		h.dieHolding()
		h.ok(m.Close())
	}
	purge := func() {
		if n, err := h.Purge(t.Context()); n != 2*manyMessages+1 || err != nil {
			t.Errorf("purged %d: %v", n, err)
		}
	}
	for _, call := range []func(){purge, purge, func() { h.ok(h.Delete(t.Context())) }} {
		if fill(); writes(call) > 10 {
			t.Error("the call has written a row for each message")
		}
	}
}

func TestBodiesMoveBetweenRows(t *testing.T) {
	h := newJobs(t, 1)
	var payloads [][]byte
	for i, size := range []int{1, 40 << 10, 2, 2 << 20, 3} {
		payload := bytes.Repeat([]byte{byte(i)}, size)
		payloads = append(payloads, payload)
		_, err := h.front.Publish(t.Context(), "c", payload)
		h.ok(err)
	}
	same := func(all []engine.Delivery) {
		t.Helper()
		if !slices.EqualFunc(all, payloads[:len(all)], func(d engine.Delivery, p []byte) bool { return bytes.Equal(d.Message.Payload, p) }) {
			t.Error("the payloads differ")
		}
	}
	m := h.join(0)
	all := h.take(m, len(payloads))
	same(all)
	_, err := m.Settle(t.Context(), receiptsOf(all), engine.Verdict{Kind: engine.VerdictNak})
	h.ok(err)
	page, err := h.Parked(t.Context(), 0, 10)
	h.ok(err)
	same(page)
	_, err = h.Retry(t.Context(), nil)
	h.ok(err)
	same(h.take(m, len(payloads)))
}

func numberedNames(from, to int) (names []string) {
	for i := from; i < to; i++ {
		names = append(names, fmt.Sprintf("channel %06d", i))
	}
	return names
}

func TestLongChangeOfNamesIsFinishedByOthers(t *testing.T) {
	h := newJobs(t, 0)
	old, next := numberedNames(0, 3000), numberedNames(2000, 5000)
	h.set(func(c *engine.DurableConfig) { c.Channels = old })
	// Leave what a process does that dies after committing to the change.
	list, _, _ := edits(&engine.DurableConfig{Channels: old}, &engine.DurableConfig{Channels: next})
	h.ok(h.transact(t.Context(), h.engine.store.Update, func(dt *Tx) error {
		dt.putChange(dt.tx.Body(list, nil), 0)
		return nil
	}))
	h.ok(h.transact(t.Context(), h.engine.store.Update, func(dt *Tx) error {
		if dt.tx.Get(schema.SubscribersBucket, schema.TopicKey(next[0], dt.ID)) == nil {
			t.Error("a name in both lists is missing")
		}
		if dt.tx.Get(schema.SubscribersBucket, schema.TopicKey("channel 003000", dt.ID)) != nil { // it dies after one slice
			return nil
		}
		return dt.finishChange(freeSpace)
	}))
	_, err := Sweep(t.Context(), h.engine.store)
	h.ok(err)
	h.view(func(tx *store.Tx) error {
		if key, _ := tx.First(changesBucket, nil); key != nil {
			t.Error("the sweep has left the change unfinished")
		}
		return nil
	})
	if got := h.info().Config.Channels; !slices.Equal(got, next) {
		t.Errorf("it has %d channels, from %q", len(got), got[0])
	}
	m := h.join(0)
	h.ok(h.Delete(t.Context()))
	if _, err := m.Take(t.Context(), 1, true); !errors.Is(err, pubsub.ErrNotFound) {
		t.Errorf("Take after Delete: %v", err)
	}
	if n, err := h.front.Publish(t.Context(), next[len(next)-1], nil); n != 0 || err != nil {
		t.Errorf("Publish after Delete: %d, %v", n, err)
	}
}

func TestCloseBehindABusyLockIsNoDeath(t *testing.T) {
	h := newJobs(t, 1)
	h.publish(1)
	other := openJobs(t, h.path, 20*time.Millisecond)
	other.take(other.join(0), 1)
	h.view(func(*store.Tx) error { // holds the lock
		_ = other.front.Close()
		_ = other.engine.store.Close()
		return nil
	})
	if info := h.info(); info.Retrying != 1 || info.Parked != 0 {
		t.Errorf("after the Close: %+v", info)
	}
}

func TestManyMembers(t *testing.T) {
	h := newJobs(t, 0)
	const n = 2000
	h.publish(n)
	other := openJobs(t, h.path, 0)
	for range n {
		other.take(other.join(0), 1)
	}
	if info := h.info(); len(info.Members) != n || info.Unacked != n {
		t.Errorf("%d members hold %d", len(info.Members), info.Unacked)
	}
	h.ok(other.engine.store.Close())
	for i, d := range h.take(h.join(0), n) {
		if string(d.Message.Payload) != strconv.Itoa(i) {
			t.Fatalf("delivery %d is %s", i, d.Message.Payload)
		}
	}
}
