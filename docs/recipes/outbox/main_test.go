package main

import (
	"database/sql"
	"os"
	"slices"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
)

var outbox = testproc.NewRole("outbox", func([]string) error { main(); return nil })

func TestMain(m *testing.M) {
	testproc.Dispatch()
	os.Exit(m.Run())
}

func TestRelayThatStopsHalfwaySendsEachOrderOnce(t *testing.T) {
	t.Chdir(t.TempDir())
	ctx, db := dbtest.Context(t), dbtest.Open(t, "rlite.db")
	outbox.Start(t, "order", "tea").Finish()
	outbox.Start(t, "order", "tea").Finish()
	shop := dbtest.Must(sql.Open("sqlite3", "shop.db"))
	defer shop.Close()
	emptied := func() bool {
		var rows int
		dbtest.OK(shop.QueryRowContext(ctx, "SELECT count(*) FROM outbox").Scan(&rows))
		return rows == 0
	}

	// The first relay ends between sending a message and deleting its row.
	dbtest.Must(shop.ExecContext(ctx, "CREATE TRIGGER fault BEFORE DELETE ON outbox BEGIN SELECT RAISE(ABORT, 'a planned fault'); END"))
	if outbox.Start(t, "relay").Wait() == nil {
		t.Fatal("the relay did not fail")
	}
	if backlog := dbtest.Must(db.Durable("shipping").Info(ctx)).Backlog; backlog != 1 {
		t.Fatalf("the failed relay sent %d messages, want 1", backlog)
	}
	dbtest.Must(shop.ExecContext(ctx, "DROP TRIGGER fault"))

	outbox.Start(t, "relay")
	testproc.Eventually(t, "the outbox is empty", emptied)
	outbox.Start(t, "order", "cake").Finish() // its row has the number of the first
	testproc.Eventually(t, "the outbox is empty again", emptied)

	var got []string
	member := dbtest.Must(db.Durable("shipping").Join(ctx, pubsub.WithChannels("purchases")))
	for _, d := range dbtest.Must(member.TryReceiveBatch(ctx, 10)) {
		got = append(got, string(d.Payload))
	}
	if want := []string{"tea", "tea", "cake"}; !slices.Equal(got, want) {
		t.Errorf("shipping got %q, want %q", got, want)
	}
}
