package rlitetest_test

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rlitetest"
)

func TestDatabaseGoesWithItsTest(t *testing.T) {
	var db *rlite.DB
	t.Run("a name with/odd*characters", func(t *testing.T) {
		db = rlitetest.Open(t, rlite.WithMaxMessageSize(2))
		dbtest.Must(db.Subscribe(t.Context(), "c")) // left open
		if n := dbtest.Must(rlitetest.Open(t).Publish(t.Context(), "c", nil)); n != 0 {
			t.Errorf("another database has %d subscribers", n)
		}
		_, err := db.Publish(t.Context(), "c", []byte("long"))
		dbtest.WantError(t, err, rlite.ErrMessageTooLarge)
	})
	_, err := db.Publish(t.Context(), "c", nil)
	dbtest.WantError(t, err, rlite.ErrClosed)
	_, err = os.Stat(filepath.Dir(db.Path()))
	dbtest.WantError(t, err, fs.ErrNotExist)
}

// A fatalRecorder is a test whose failure is expected.
type fatalRecorder struct {
	testing.TB
	said chan string
}

func (r fatalRecorder) Fatalf(format string, args ...any) {
	r.said <- fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func TestBadOptionFailsTheTest(t *testing.T) {
	for _, clock := range []*rlitetest.Clock{nil, {}} {
		r := fatalRecorder{t, make(chan string, 1)}
		go func() {
			defer close(r.said)
			rlitetest.Open(r, rlitetest.WithClock(clock))
		}()
		if said := <-r.said; !strings.Contains(said, "NewClock") {
			t.Errorf("the test was failed with %q", said)
		}
	}
}

func TestWaitIdleSaysWhatItWaitedFor(t *testing.T) {
	ctx, db := dbtest.Context(t), rlitetest.Open(t)
	jobs := db.Durable("jobs")
	stillBusy := func(words string) {
		t.Helper()
		for timeout := 5 * time.Millisecond; ; timeout *= 2 {
			short, cancel := context.WithTimeout(ctx, timeout)
			err := rlitetest.WaitIdle(short, jobs)
			cancel()
			if dbtest.WantError(t, err, context.DeadlineExceeded); ctx.Err() != nil || !strings.Contains(err.Error(), "not been looked at") {
				dbtest.WantError(t, err, nil, `"jobs"`, words)
				return
			}
		}
	}
	stillBusy("does not exist")
	member := dbtest.Must(jobs.Join(ctx, pubsub.WithChannels("c")))
	dbtest.OK(rlitetest.WaitIdle(ctx, jobs))
	dbtest.Must(db.Publish(ctx, "c", nil))
	stillBusy("has messages") // in the backlog
	job := dbtest.Must(member.Receive(ctx))
	stillBusy("has messages") // held
	dbtest.OK(job.Nak(ctx))
	stillBusy("has messages") // due for a retry
	dbtest.OK(dbtest.Must(member.Receive(ctx)).NakAfter(ctx, time.Hour))
	dbtest.OK(rlitetest.WaitIdle(ctx, jobs))
	dbtest.OK(db.Close())
	dbtest.WantError(t, rlitetest.WaitIdle(ctx, jobs), rlite.ErrClosed)
}
