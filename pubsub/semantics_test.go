package pubsub_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// Every test of the suite must also leave nothing beside the database file.
func TestConformance(t *testing.T) {
	conformance.PubSub(t, func(t *testing.T) func() *rlite.DB {
		path := filepath.Join(t.TempDir(), "test.db")
		keeper := dbtest.Open(t, path, tinyJournal)
		var handles []*rlite.DB
		t.Cleanup(func() {
			for _, db := range handles {
				dbtest.OK(db.Close())
			}
			if got := files(keeper); len(got) != 2 {
				t.Errorf("left behind: %q", got)
			}
		})
		return func() *rlite.DB {
			handles = append(handles, dbtest.Must(rlite.Open(path)))
			return handles[len(handles)-1]
		}
	})
}

func TestPatternsMatchInOrder(t *testing.T) {
	db := dbtest.New(t)
	sub := dbtest.Must(db.PSubscribe(dbtest.Context(t), "n*", "*s"))
	publish(t, db, "news", "hi", 2)
	expect(t, sub, "[pmessage *s news hi]", "[pmessage n* news hi]")
}

func TestLimits(t *testing.T) {
	db, ctx := dbtest.New(t, rlite.WithMaxMessageSize(4), rlite.WithMaxNameSize(3)), dbtest.Context(t)
	sub := dbtest.Must(db.Subscribe(ctx, "abc"))
	_, err := db.Publish(ctx, "abc", []byte("12345"))
	dbtest.WantError(t, err, rlite.ErrMessageTooLarge)
	_, err = db.Publish(ctx, "abcd", nil)
	dbtest.WantError(t, err, rlite.ErrNameTooLong)
	_, err = db.PSubscribe(ctx, "abcd")
	dbtest.WantError(t, err, rlite.ErrNameTooLong)
	dbtest.WantError(t, sub.Subscribe(ctx, "ok", "abcd"), rlite.ErrNameTooLong)
	_, err = db.PublishBatch(ctx, []pubsub.Publication{{Channel: "abc"}, {Channel: "abc", Payload: []byte("12345")}})
	dbtest.WantError(t, err, rlite.ErrMessageTooLarge)
	publish(t, db, "ok", "", 0)
	publish(t, db, "abc", "1234", 1)
	expect(t, sub, "[message abc 1234]")
}

func TestDefaultMessageLimit(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	sub := dbtest.Must(db.Subscribe(ctx, "c"))
	payload := make([]byte, 64<<20+1)
	_, err := db.Publish(ctx, "c", payload)
	dbtest.WantError(t, err, rlite.ErrMessageTooLarge)
	dbtest.Must(db.Publish(ctx, "c", payload[1:]))
	if got := dbtest.Must(sub.Poll()).Payload; !bytes.Equal(got, payload[1:]) {
		t.Errorf("64 MiB came as %d other bytes", len(got))
	}
}

func TestFilesComeAndGo(t *testing.T) {
	db := dbtest.New(t)
	sub := dbtest.Must(db.Subscribe(dbtest.Context(t), "c"))
	fifo := ".test.db." + sub.ID()
	if got := files(db); !regexp.MustCompile("^[0-9a-f]{40}$").MatchString(sub.ID()) || !slices.Equal(got, []string{fifo, fifo + ".lock", "test.db", "test.db-journal"}) {
		t.Errorf("while open: %q", got)
	}
	dbtest.OK(db.Close())
	if got := files(db); !slices.Equal(got, []string{"test.db"}) {
		t.Errorf("after Close: %q", got)
	}
}

func TestDescriptorsDoNotLeak(t *testing.T) {
	path, ctx := dbtest.New(t).Path(), dbtest.Context(t)
	cycle := func() int {
		reader, writer := dbtest.Must(rlite.Open(path)), dbtest.Must(rlite.Open(path))
		sub := dbtest.Must(reader.Subscribe(ctx, "c"))
		defer time.AfterFunc(2*time.Millisecond, func() { dbtest.Must(writer.Publish(ctx, "c", nil)) }).Stop()
		dbtest.Must(sub.Receive(ctx))
		dbtest.OK(writer.Checkpoint(ctx))
		dbtest.OK(errors.Join(reader.Close(), writer.Close()))
		return len(dbtest.Must(os.ReadDir("/dev/fd")))
	}
	before := cycle()
	for range 10 {
		if after := cycle(); after > before {
			t.Fatalf("%d descriptors have become %d", before, after)
		}
	}
}

func TestAllocations(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	sub := dbtest.Must(dbtest.Open(t, db.Path()).Subscribe(ctx, "c"))
	payload := make([]byte, 64)
	if n := testing.AllocsPerRun(5000, func() { dbtest.Must(db.Publish(ctx, "c", payload)) }); n != 0 {
		t.Errorf("Publish allocates %v times", n)
	}
	if n := testing.AllocsPerRun(5000, func() { dbtest.Must(sub.Receive(ctx)) }); n > 1 {
		t.Errorf("Receive allocates %v times", n)
	}
}
