package pubsub_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"go.uber.org/goleak"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func TestMain(m *testing.M) {
	testproc.Dispatch()
	goleak.VerifyTestMain(m)
}

var tinyJournal = rlite.WithJournalSize(16 << 10)

func publish(t *testing.T, db *rlite.DB, channel, payload string, want int) {
	t.Helper()
	if n, err := db.Publish(dbtest.Context(t), channel, []byte(payload)); n != want || err != nil {
		t.Fatalf("Publish(%.40q) = %d, %v; want %d", channel, n, err, want)
	}
}

// expect fails unless the subscriber has just these replies, printed with %s.
func expect(t *testing.T, sub *pubsub.Subscriber, want ...string) {
	t.Helper()
	var got []string
	for {
		msg, err := sub.Poll()
		if errors.Is(err, pubsub.ErrNoMessage) {
			break
		} else if err != nil {
			t.Fatalf("after %q: %v", got, err)
		}
		got = append(got, fmt.Sprintf("%s", msg.Reply()))
	}
	if !slices.Equal(got, want) {
		t.Fatalf("got %.200q, want %.200q", got, want)
	}
}

// files returns the names in the database's folder.
func files(db *rlite.DB) (names []string) {
	for _, entry := range dbtest.Must(os.ReadDir(filepath.Dir(db.Path()))) {
		names = append(names, entry.Name())
	}
	return names
}
