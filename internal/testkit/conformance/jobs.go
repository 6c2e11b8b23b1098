package conformance

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
)

// Jobs tests what makes a durable subscription a job queue: keys, dead letters, the handling of
// poison messages, and Serve.
func Jobs(t *testing.T, newDB Opener) {
	for name, test := range map[string]func(*durableTest){
		"dead letters": deadLetters, "held since": heldSince, "release is free": releaseIsFree,
		"close in a panic": closeInPanic, "endless closes": endlessCloses,
		"poison in a batch": poisonInBatch, "poison in a pool": poisonInPool, "hang in a batch": hangInBatch,

		"keys take turns": keysTakeTurns, "key and retry": keyAndRetry, "key and parking": keyAndParking, "key and purge": keyAndPurge,
		"key and limits": keyAndLimits, "slow key": slowKey, "odd keys": oddKeys, "keys at random": keysAtRandom,

		"serve outcomes": serveOutcomes, "serve concurrency": serveConcurrency, "serve backoff": serveBackoff,
		"serve drains": serveDrains, "serve extends": serveExtends, "serve keys": serveKeys, "serve settings": serveSettings,
		"serve ready": serveReady,
	} {
		t.Run(name, func(t *testing.T) {
			open := newDB(t)
			db := open()
			test(&durableTest{fixture{T: t, ctx: dbtest.Context(t), db: db}, open, db.Durable("jobs")})
		})
	}
}

func (t *durableTest) parked() (all []pubsub.Delivery) {
	for d, err := range t.sub.Parked(t.ctx) {
		dbtest.OK(err)
		all = append(all, d)
	}
	return all
}

// wantParked wants each dead letter as "PAYLOAD ATTEMPT LAST-ERROR".
func (t *durableTest) wantParked(want ...string) {
	t.Helper()
	var got []string
	for _, d := range t.parked() {
		got = append(got, fmt.Sprintf("%s %d %s", d.Payload, d.Attempt, d.LastError))
	}
	if fmt.Sprintf("%q", got) != fmt.Sprintf("%q", want) {
		t.Fatalf("parked: %q, want %q", got, want)
	}
}

// wantRecent wants a time from start until now, allowing for an engine that counts milliseconds.
func (t *durableTest) wantRecent(what string, got, start time.Time) {
	t.Helper()
	if got.Before(start.Add(-2*time.Millisecond)) || got.After(time.Now().Add(2*time.Millisecond)) {
		t.Errorf("%s is %v, want from %v until now", what, got, start)
	}
}

func deadLetters(t *durableTest) {
	m := t.join(pubsub.WithMaxAttempts(2))
	t.publish("123")
	start := time.Now()
	dbtest.OK(t.receive(m, "1", 1).Fail(t.ctx, errors.New("first"), 0))
	again := t.receive(m, "1", 2)
	if t.wantRecent("FailedAt", again.FailedAt, start); again.LastError != "first" {
		t.Errorf("the last error is %q", again.LastError)
	}
	dbtest.OK(again.Fail(t.ctx, errors.New("second\x00\xff"), time.Hour))
	dbtest.OK(t.receive(m, "2", 1).Park(t.ctx, nil))
	t.wantParked("1 2 second\x00\xff", "2 1 the member parked it")
	dbtest.OK(t.receive(m, "3", 1).Park(t.ctx, errors.New(strings.Repeat("é", 1<<20))))
	dead := t.parked()
	if long := dead[2].LastError; len(long) > 4<<10 || len(long) < 4000 || !utf8.ValidString(long) {
		t.Errorf("a long error became %d bytes that end with %q", len(long), long[max(len(long)-9, 0):])
	}
	t.wantRecent("FailedAt", dead[2].FailedAt, again.FailedAt)

	t.is(errorOf(t.sub.DeleteParked(t.ctx, dead[0].ID, dead[2].ID+1)), pubsub.ErrNotFound)
	if none, two := dbtest.Must(t.sub.DeleteParked(t.ctx)), dbtest.Must(t.sub.DeleteParked(t.ctx, dead[2].ID, dead[0].ID, dead[0].ID)); none != 0 || two != 2 {
		t.Errorf("deleted %d and %d, want 0 and 2", none, two)
	}
	t.wantParked("2 1 the member parked it")
	if info := dbtest.Must(t.sub.Info(t.ctx)); info.Bytes != storedSize || info.Dropped != 0 {
		t.Errorf("got %+v", info)
	}
}

func heldSince(t *durableTest) {
	stuck, busy := t.join(), t.join()
	t.publish("123")
	time.Sleep(10 * time.Millisecond) // so that publishing and receiving have different times
	start := time.Now()
	first := t.receive(stuck, "1", 1)
	time.Sleep(10 * time.Millisecond)
	later := time.Now()
	t.receive(busy, "2", 1)
	t.receive(stuck, "3", 1)
	dbtest.OK(first.Extend(t.ctx))
	info := dbtest.Must(t.sub.Info(t.ctx))
	if t.wantRecent("HeldSince", info.HeldSince, start); !info.HeldSince.Equal(info.Members[0].HeldSince) || !info.HeldSince.Before(later) {
		t.Errorf("got %+v", info)
	}
	dbtest.OK(errors.Join(first.Ack(t.ctx), busy.Close()))
	t.wantRecent("HeldSince", dbtest.Must(t.sub.Info(t.ctx)).HeldSince, later)
	dbtest.OK(stuck.Close())
	if info := dbtest.Must(t.sub.Info(t.ctx)); !info.HeldSince.IsZero() {
		t.Errorf("with nothing held: %+v", info)
	}
}
