package conformance

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// Log tests logs, the durable subscriptions that replay them, and headers.
func Log(t *testing.T, newDB Opener) {
	runWithFixtures(t, newDB, map[string]func(logTest){
		"existence": logTest.existence, "bad settings": logTest.badSettings, "one entry a message": logTest.oneEntryAMessage,
		"starts": logTest.starts, "seeks": logTest.seeks, "rewound": logTest.rewound, "entries end": logTest.entriesEnd,
		"follow": logTest.follow, "follow ends": logTest.followEnds, "large entries": logTest.largeEntries,
		"max entries": logTest.maxEntries, "max bytes": logTest.maxBytes, "max age": logTest.maxAge, "update": logTest.update,
		"overtaken reader": logTest.overtakenReader, "readers account for all": logTest.readersAccountForAll,

		"replay": logTest.replay, "replay settings": logTest.replaySettings, "replay under traffic": logTest.replayUnderTraffic,
		"replay outlives the entries": logTest.replayOutlivesTheEntries, "replay within limits": logTest.replayWithinLimits,
		"replay purged or deleted": logTest.replayPurgedOrDeleted,

		"headers": logTest.headers, "header limits": logTest.headerLimits, "headers of calls": logTest.headersOfCalls,
	})
}

// A logTest has the log "audit", which collects the channel "c". The payload of each message there
// starts with the sequence number that it should get.
type logTest struct{ fixture }

// create makes the log with the limits of config, and returns it on the other handle.
func (t logTest) create(config pubsub.LogConfig) *pubsub.Log {
	config.Channels = []string{"c"}
	dbtest.OK(t.db.Log("audit").Create(t.ctx, config))
	return t.other.Log("audit")
}

// publish sends the numbers from first to last in one batch.
func (t logTest) publish(first, last int) { t.publishPadded(first, last, 0) }

func (t logTest) publishPadded(first, last, size int) {
	var batch []pubsub.Publication
	for n := first; n <= last; n++ {
		number := strconv.Itoa(n)
		batch = append(batch, pubsub.Publication{Channel: "c", Payload: []byte(number + strings.Repeat(" ", max(size-len(number), 0)))})
	}
	dbtest.Must(t.db.PublishBatch(t.ctx, batch))
}

func numberIn(payload []byte) uint64 {
	return dbtest.Must(strconv.ParseUint(string(bytes.TrimRight(payload, " ")), 10, 64))
}

// read checks what a reader gets, written as in "missed 2, 3-5".
func (t logTest) read(log *pubsub.Log, from pubsub.Start, want string) {
	t.Helper()
	if got := t.summary(log.Entries(t.ctx, from)); got != want {
		t.Fatalf("read %q, want %q", got, want)
	}
}

func (t logTest) summary(entries iter.Seq2[pubsub.Entry, error]) string {
	t.Helper()
	var parts []string
	var first, last uint64 // of the run of entries that the last part stands for
	for e, err := range entries {
		if dropped, ok := errors.AsType[*pubsub.DroppedError](err); ok {
			parts, first = append(parts, fmt.Sprint("missed ", dropped.Count)), 0
			continue
		} else if err != nil || numberIn(e.Payload) != e.Seq {
			t.Fatalf("after %v came the entry %d with %.20q, %v", parts, e.Seq, e.Payload, err)
		}
		if first == 0 || e.Seq != last+1 {
			parts, first = append(parts, ""), e.Seq
		}
		last, parts[len(parts)-1] = e.Seq, fmt.Sprintf("%d-%d", first, e.Seq)
	}
	return strings.Join(parts, ", ")
}

func (t logTest) all(log *pubsub.Log) (all []pubsub.Entry) {
	for e, err := range log.Entries(t.ctx, pubsub.FromStart) {
		all = append(all, dbtest.Must(e, err))
	}
	return all
}

// firstOf returns what an iterator yields first.
func firstOf(entries iter.Seq2[pubsub.Entry, error]) (pubsub.Entry, error) {
	for e, err := range entries {
		return e, err
	}
	return pubsub.Entry{}, errors.New("the iterator yielded nothing")
}

func (t logTest) holds(log *pubsub.Log, first, last uint64) pubsub.LogInfo {
	t.Helper()
	info := dbtest.Must(log.Info(t.ctx))
	if info.FirstSeq != first || info.LastSeq != last || info.Entries != int64(last+1-first) ||
		info.Oldest.IsZero() != (first > last) || (info.Bytes == 0) != (first > last) {
		t.Fatalf("got %+v, want the entries %d to %d", info, first, last)
	}
	return info
}

func (t logTest) existence() {
	log, config := t.db.Log("audit"), pubsub.LogConfig{Channels: []string{"c", "b", "c"}, MaxEntries: 5}
	t.is(errorOf(log.Info(t.ctx)), rlite.ErrNotFound)
	t.is(errorOf(firstOf(log.Entries(t.ctx, pubsub.FromStart))), pubsub.ErrNotFound)
	t.is(errorOf(firstOf(log.Follow(t.ctx, pubsub.FromNow))), pubsub.ErrNotFound)
	t.is(log.Update(t.ctx, config), pubsub.ErrNotFound)
	t.is(log.Delete(t.ctx), pubsub.ErrNotFound)

	dbtest.OK(log.Create(t.ctx, config))
	t.is(t.other.Log("audit").Create(t.ctx, config), rlite.ErrExists)
	t.is(log.Create(t.ctx, pubsub.LogConfig{Channels: config.Channels}), pubsub.ErrMismatch)
	t.is(log.Create(t.ctx, pubsub.LogConfig{Channels: []string{"c"}, MaxEntries: 5}), pubsub.ErrMismatch)
	dbtest.OK(t.db.Log("another \xff").Create(t.ctx, pubsub.LogConfig{Patterns: []string{"\x00*"}}))
	dbtest.OK(t.db.Durable("audit").Create(t.ctx, pubsub.WithChannels("d"))) // the names do not clash
	t.holds(log, 1, 0)
	t.read(log, pubsub.FromStart, "")
	t.publish(1, 2)
	info := dbtest.Must(t.other.Info(t.ctx)).PubSub
	if l := info.Logs; len(l) != 2 || l[0].Name != "another \xff" || l[1].Entries != 2 || !slices.Equal(l[1].Config.Channels, []string{"b", "c"}) ||
		len(info.Durables) != 1 || len(info.Subscribers) != 0 {
		t.Errorf("got %+v", info)
	}

	dbtest.OK(log.Delete(t.ctx))
	if n := dbtest.Must(t.other.Publish(t.ctx, "c", nil)); n != 0 {
		t.Errorf("%d deliveries after the log was deleted", n)
	}
	t.create(pubsub.LogConfig{})
	t.publish(1, 1)
	t.read(log, pubsub.FromStart, "1-1")
}

func (t logTest) badSettings() {
	c := []string{"c"}
	many := make([]string, pubsub.MaxLogNames+1)
	for i := range many {
		many[i] = strconv.Itoa(i)
	}
	for want, config := range map[string]pubsub.LogConfig{
		"a channel or a pattern": {}, "entries": {Channels: c, MaxEntries: -1}, "age": {Channels: c, MaxAge: -1},
		"bytes": {Channels: c, MaxBytes: -1}, "1001 channels": {Channels: many},
	} {
		if err := t.db.Log("audit").Create(t.ctx, config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %s", err, want)
		}
	}
	long := strings.Repeat("n", 64<<10)
	t.is(t.db.Log(long).Create(t.ctx, pubsub.LogConfig{Channels: c}), rlite.ErrNameTooLong)
	t.is(t.db.Log("audit").Create(t.ctx, pubsub.LogConfig{Patterns: []string{long}}), rlite.ErrNameTooLong)
	if logs := dbtest.Must(t.db.Logs(t.ctx)); len(logs) != 0 {
		t.Errorf("got %+v", logs)
	}
	dbtest.OK(t.db.Log("audit").Create(t.ctx, pubsub.LogConfig{Channels: many[1:]}))
}

func (t logTest) oneEntryAMessage() {
	log, start := t.other.Log("audit"), time.Now().Add(-time.Millisecond)
	dbtest.OK(log.Create(t.ctx, pubsub.LogConfig{Channels: []string{"a.1"}, Patterns: []string{"a.*", "a.?"}}))
	for _, channel := range []string{"a.1", "b", "a.22"} {
		if n := dbtest.Must(t.db.Publish(t.ctx, channel, []byte("\r\n\x00"))); n != strings.Count(channel, "a") {
			t.Errorf("%d deliveries on %s", n, channel)
		}
	}
	var got []string
	for _, e := range t.all(log) {
		got = append(got, fmt.Sprintf("%d %s %q %q %d", e.Seq, e.Channel, e.Pattern, e.Payload, e.Remaining))
		if e.Time.Before(start) || e.Time.After(time.Now()) || e.Headers != nil {
			t.Errorf("got %+v", e)
		}
	}
	if want := []string{`1 a.1 "" "\r\n\x00" 1`, `2 a.22 "a.*" "\r\n\x00" 0`}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func (t logTest) starts() {
	log := t.create(pubsub.LogConfig{})
	t.publish(1, 2)
	t.publish(3, 5)
	all := t.all(log)
	t.read(log, pubsub.Start{}, "1-5")
	t.read(log, pubsub.FromNow, "")
	t.read(log, pubsub.After(0), "1-5")
	t.read(log, pubsub.After(3), "4-5")
	t.read(log, pubsub.After(5), "")
	t.read(log, pubsub.AfterEntry(2, all[1].Time), "3-5")
	t.read(log, pubsub.Since(time.Time{}), "1-5")
	t.read(log, pubsub.Since(all[1].Time.Add(1)), "3-5")
	t.read(log, pubsub.Since(all[4].Time), "3-5") // a batch has one time
	t.read(log, pubsub.Since(time.Now().AddDate(1000, 0, 0)), "")
}

func (t logTest) seeks() {
	const batches, each = 20, 250
	log := t.create(pubsub.LogConfig{})
	for b := range batches {
		t.publish(b*each+1, (b+1)*each)
	}
	for seq := uint64(0); seq < batches*each; seq += 257 {
		e := dbtest.Must(firstOf(log.Entries(t.ctx, pubsub.After(seq))))
		since := dbtest.Must(firstOf(log.Entries(t.ctx, pubsub.Since(e.Time))))
		if e.Seq != seq+1 || numberIn(e.Payload) != e.Seq || since.Seq != seq/each*each+1 {
			t.Fatalf("after %d came %d with %s, and since its time %d", seq, e.Seq, e.Payload, since.Seq)
		}
	}
	t.read(log, pubsub.FromStart, "1-5000")
}

func (t logTest) rewound() {
	log := t.create(pubsub.LogConfig{})
	t.publish(1, 3)
	seen := t.all(log)[2]
	dbtest.OK(log.Delete(t.ctx))
	t.create(pubsub.LogConfig{})
	t.publish(1, 2)
	t.is(errorOf(firstOf(log.Follow(t.ctx, pubsub.After(seen.Seq)))), pubsub.ErrRewound)
	t.is(errorOf(firstOf(log.Entries(t.ctx, pubsub.After(1<<64-1)))), pubsub.ErrRewound)
	t.publish(3, 4)
	t.is(errorOf(firstOf(log.Entries(t.ctx, pubsub.AfterEntry(seen.Seq, seen.Time)))), pubsub.ErrRewound)
}

// midway calls do after the first entry has been yielded.
func midway(entries iter.Seq2[pubsub.Entry, error], do func()) iter.Seq2[pubsub.Entry, error] {
	return func(yield func(pubsub.Entry, error) bool) {
		for e, err := range entries {
			if !yield(e, err) {
				return
			}
			do()
			do = func() {}
		}
	}
}

func (t logTest) entriesEnd() {
	log := t.create(pubsub.LogConfig{})
	t.publishPadded(1, 200, 1000)
	if got := t.summary(midway(log.Entries(t.ctx, pubsub.FromStart), func() { t.publish(201, 210) })); got != "1-200" {
		t.Errorf("read %s, want only what was there at the start", got)
	}
}

func (t logTest) follow() {
	log := t.create(pubsub.LogConfig{})
	t.publish(1, 2)
	fromNow := log.Follow(t.ctx, pubsub.FromNow)
	t.publish(3, 3)
	if e := dbtest.Must(firstOf(fromNow)); e.Seq != 3 {
		t.Errorf("from now came %d, want 3", e.Seq)
	}
	var results []func() error
	for range 3 {
		results = append(results, t.blocked(t.ctx, func(ctx context.Context) error {
			e, err := firstOf(log.Follow(ctx, pubsub.After(3)))
			if err == nil && e.Seq != 4 {
				err = fmt.Errorf("got %d, want 4", e.Seq)
			}
			return err
		}))
	}
	t.publish(4, 4)
	for _, result := range results {
		dbtest.OK(result())
	}
}

func (t logTest) followEnds() {
	log := t.create(pubsub.LogConfig{})
	follow := func(ctx context.Context) error { return errorOf(firstOf(log.Follow(ctx, pubsub.FromNow))) }
	ctx, cancel := context.WithCancel(t.ctx)
	result := t.blocked(ctx, follow)
	cancel()
	t.is(result(), context.Canceled)

	placed := log.Follow(t.ctx, pubsub.FromNow)
	result = t.blocked(t.ctx, follow)
	dbtest.OK(t.db.Log("audit").Delete(t.ctx))
	t.is(result(), pubsub.ErrNotFound)
	t.create(pubsub.LogConfig{})
	t.is(errorOf(firstOf(placed)), pubsub.ErrNotFound)

	result = t.blocked(t.ctx, follow)
	dbtest.OK(t.other.Close())
	t.is(result(), rlite.ErrClosed)
}

func (t logTest) largeEntries() {
	log, sizes := t.create(pubsub.LogConfig{}), []int{1, 40 << 10, 1, 100 << 10, 5 << 20, 1}
	for i, size := range sizes {
		t.publishPadded(i+1, i+1, size)
	}
	t.read(log, pubsub.FromStart, "1-6")
	for i, e := range t.all(log) {
		if len(e.Payload) != sizes[i] {
			t.Errorf("entry %d has %d bytes, want %d", e.Seq, len(e.Payload), sizes[i])
		}
	}
	m := t.joinReplay(pubsub.FromStart)
	dbtest.OK(log.Update(t.ctx, pubsub.LogConfig{Channels: []string{"c"}, MaxEntries: 1}))
	t.receive(m, 1, 6)
}
