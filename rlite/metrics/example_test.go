package metrics_test

import (
	"context"
	"os"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/example"
	"github.com/rlitego/rlite-go/rlite/metrics"
)

func Example() {
	ctx := context.Background()
	db, done := example.Open()
	defer done()
	example.Check(db.Queue("invoices").Create(ctx, 100))
	example.Check(db.Queue("invoices").Put(ctx, []byte("no. 1")))

	info, err := db.Info(ctx)
	example.Check(err)
	families := metrics.From(&info, time.Now(), metrics.DefaultMaxNames)
	families = slices.DeleteFunc(families, func(f metrics.Family) bool { return f.Name != "rlite_queue_backlog_messages" })
	example.Check(metrics.Write(os.Stdout, families))
	// Output:
	// # HELP rlite_queue_backlog_messages Items that wait for a consumer.
	// # TYPE rlite_queue_backlog_messages gauge
	// rlite_queue_backlog_messages{queue="invoices"} 1
}
