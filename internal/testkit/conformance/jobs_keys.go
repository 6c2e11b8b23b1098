package conformance

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// sendKeyed sends each word as a message. Its key is its first letter, or none if that is '-'.
func (t *durableTest) sendKeyed(words string) {
	var batch []pubsub.Publication
	for word := range strings.FieldsSeq(words) {
		batch = append(batch, pubsub.Publication{Channel: "c", Key: strings.Trim(word[:1], "-"), Payload: []byte(word)})
	}
	dbtest.Must(t.db.PublishBatch(t.ctx, batch))
}

// wantReady wants the member to be able to receive exactly these words now.
func (t *durableTest) wantReady(m *pubsub.Member, want string) []pubsub.Delivery {
	t.Helper()
	var words []string
	all := t.allReady(m)
	for _, d := range all {
		words = append(words, string(d.Payload))
	}
	if got := strings.Join(words, " "); got != want {
		t.Fatalf("received %q, want %q", got, want)
	}
	return all
}

func keysTakeTurns(t *durableTest) {
	first, second := t.join(), t.join()
	t.sendKeyed("a1 a2 b1 -1 a3 -2 b2")
	held := t.wantReady(first, "a1 b1 -1 -2")
	t.wantReady(second, "")
	t.counts("backlog 3 unacked 4 retrying 0")
	if info := dbtest.Must(t.sub.Info(t.ctx)); !info.Oldest.Equal(held[0].Time) || held[0].Key != "a" || held[0].Headers != nil || held[2].Key != "" {
		t.Errorf("got %+v and %+v", info, held)
	}
	var next pubsub.Delivery
	received := t.blockedReceive(second, &next)
	dbtest.OK(held[0].Ack(t.ctx))
	if dbtest.OK(received()); string(next.Payload) != "a2" || next.Attempt != 1 {
		t.Fatalf("got %+v", next)
	}
	dbtest.OK(errors.Join(held[1].Ack(t.ctx), second.Close()))
	dbtest.OK(first.Ack(t.ctx, t.wantReady(first, "a2 b2")...))
	dbtest.OK(first.Ack(t.ctx, t.wantReady(first, "a3")...))
	t.sendKeyed("a4 b3")
	t.wantReady(first, "a4 b3")
}

// blockedReceive starts a Receive that has to wait, and returns a function that gives its error.
func (t *durableTest) blockedReceive(m *pubsub.Member, into *pubsub.Delivery) func() error {
	done := make(chan error, 1)
	go func() {
		var err error
		*into, err = m.Receive(t.ctx)
		done <- err
	}()
	t.nothingFor(m)
	return func() error { return <-done }
}

func keyAndRetry(t *durableTest) {
	m := t.join()
	t.sendKeyed("a1 b1 c1")
	held := t.wantReady(m, "a1 b1 c1")
	dbtest.OK(errors.Join(held[0].NakAfter(t.ctx, time.Hour), held[1].Nak(t.ctx)))
	t.sendKeyed("a2 b2 c2 d1")
	dbtest.OK(m.Ack(t.ctx, t.wantReady(m, "b1 d1")...))
	crash(m)
	t.wantReady(t.join(), "c1 b2")
}

func keyAndParking(t *durableTest) {
	m := t.join(pubsub.WithMaxAttempts(1))
	t.sendKeyed("a1 a2 a3 a4")
	dbtest.OK(t.wantReady(m, "a1")[0].Nak(t.ctx))
	dbtest.OK(t.wantReady(m, "a2")[0].Park(t.ctx, nil))
	held := t.wantReady(m, "a3")
	dbtest.Must(t.sub.Retry(t.ctx))
	t.wantReady(m, "")
	for _, next := range []string{"a1", "a2", "a4"} {
		dbtest.OK(held[0].Ack(t.ctx))
		held = t.wantReady(m, next)
	}
	dbtest.OK(held[0].Nak(t.ctx))
	dbtest.Must(t.sub.Retry(t.ctx))
	t.sendKeyed("a5")
	t.wantReady(m, "a4")
}

func keyAndPurge(t *durableTest) {
	m, gone := t.join(), t.join()
	t.sendKeyed("d1")
	t.wantReady(gone, "d1")
	t.sendKeyed("a1 b1 c1 a2 b2 c2 d2")
	held := t.wantReady(m, "a1 b1 c1")
	dbtest.OK(errors.Join(held[1].NakAfter(t.ctx, time.Hour), held[2].Ack(t.ctx), gone.Close()))
	if n := dbtest.Must(t.sub.Purge(t.ctx)); n != 6 {
		t.Errorf("purged %d, want 6", n)
	}
	t.sendKeyed("a3 b3 c3 d3")
	t.wantReady(m, "b3 c3 d3")
	dbtest.OK(held[0].Ack(t.ctx))
	t.sendKeyed("a4")
	t.wantReady(m, "a3")
	dbtest.OK(t.sub.Delete(t.ctx))
}

func keyAndLimits(t *durableTest) {
	m := t.join()
	t.sendKeyed("a1 b1 a2 b2 a3 b3")
	size := dbtest.Must(t.sub.Info(t.ctx)).Bytes / 6
	held := t.wantReady(m, "a1 b1")
	dbtest.OK(held[0].NakAfter(t.ctx, time.Hour))
	dbtest.OK(t.sub.Update(t.ctx, pubsub.WithMaxBytes(2*size)))
	t.dropped(m, 3)
	t.wantReady(m, "a3")

	dbtest.OK(t.sub.Update(t.ctx, pubsub.WithMaxBytes(size), pubsub.WithDurableOverflow(pubsub.Refuse)))
	t.is(errorOf(t.db.Publish(t.ctx, "c", nil)), pubsub.ErrFull)
	dbtest.OK(held[1].Ack(t.ctx))
	t.wantReady(m, "b3")
}

// More messages wait for one key than one transaction sets aside.
func slowKey(t *durableTest) {
	m := t.join()
	t.sendKeyed(strings.Repeat("a ", 3000) + "b")
	t.wantReady(m, "a b")
	t.counts("backlog 2999 unacked 2")
}

func oddKeys(t *durableTest) {
	m := t.join()
	keys := []string{"a", "a\x00", "a1", "\x00", "1:a", "\xff:", strings.Repeat("k", 128), strings.Repeat("k", pubsub.MaxKeyBytes)}
	large := bytes.Repeat([]byte("x"), 40<<10)
	for _, key := range slices.Concat(keys, keys) {
		dbtest.Must(t.db.Send(t.ctx, pubsub.Publication{Channel: "c", Key: key, Payload: large, Headers: map[string]string{"h": key}}))
	}
	for range 2 {
		held := t.allReady(m)
		if !slices.EqualFunc(held, keys, func(d pubsub.Delivery, key string) bool {
			return d.Key == key && len(d.Headers) == 1 && d.Headers["h"] == key && bytes.Equal(d.Payload, large)
		}) {
			t.Fatalf("got %d messages, which do not match the keys", len(held))
		}
		dbtest.OK(m.Ack(t.ctx, held...))
	}
	t.is(errorOf(t.db.Send(t.ctx, pubsub.Publication{Channel: "c", Key: strings.Repeat("k", pubsub.MaxKeyBytes+1)})), rlite.ErrMessageTooLarge)
}

// Members settle their messages in every way. Each delivery must be the first unfinished message of
// a key that nobody holds, and in the end all must have been finished.
func keysAtRandom(t *durableTest) {
	random := rand.New(rand.NewPCG(19, 4))
	dbtest.OK(t.sub.Create(t.ctx, pubsub.WithChannels("c"), pubsub.WithMaxAttempts(0)))
	var members [3]*pubsub.Member
	var held [3][]pubsub.Delivery
	for i := range members {
		members[i] = dbtest.Must(t.sub.Join(t.ctx))
	}
	unfinished, busy, left := map[string][]string{}, map[string]bool{}, 0
	for step := 0; step < 1500 || left > 0; step++ {
		i, choice := random.IntN(3), random.IntN(40)
		switch {
		case step == 20000:
			t.Fatalf("never delivered: %v", unfinished)
		case choice < 9 && step < 1500:
			key := string(rune('a' + random.IntN(6)))
			unfinished[key], left = append(unfinished[key], key+strconv.Itoa(step)), left+1
			t.sendKeyed(key + strconv.Itoa(step))
		case choice == 9:
			crash(members[i])
			for _, d := range held[i] {
				busy[d.Key] = false
			}
			members[i], held[i] = dbtest.Must(t.sub.Join(t.ctx)), nil
		case choice < 20 || len(held[i]) == 0:
			for _, d := range t.ready(members[i]) {
				if busy[d.Key] || unfinished[d.Key][0] != string(d.Payload) {
					t.Fatalf("step %d: got %s; busy %v, unfinished %v", step, d.Payload, busy, unfinished[d.Key])
				}
				busy[d.Key], held[i] = true, append(held[i], d)
			}
		default:
			at := random.IntN(len(held[i]))
			d := held[i][at]
			if held[i], busy[d.Key] = slices.Delete(held[i], at, at+1), false; choice < 25 {
				dbtest.OK(d.Nak(t.ctx))
				continue
			} else if choice < 27 {
				dbtest.OK(d.Park(t.ctx, nil))
			} else {
				dbtest.OK(d.Ack(t.ctx))
			}
			unfinished[d.Key], left = unfinished[d.Key][1:], left-1
		}
	}
	t.counts("backlog 0 unacked 0 retrying 0")
}
