package prometheus_test

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	rliteprom "github.com/rlitego/rlite-go/rlite/prometheus"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

func TestEveryMetricFollowsTheConventions(t *testing.T) {
	ctx, db := dbtest.Context(t), dbtest.New(t)
	for _, name := range []string{"", "a", "b\"\n\\", "c\xfe", "c\xff", "\xfe", "\xff"} {
		dbtest.Must(db.NewSubscriber(ctx, pubsub.WithSubscriberName(name)))
		name = "x" + name
		dbtest.OK(db.Durable(name).Create(ctx, pubsub.WithChannels("orders")))
		dbtest.OK(db.Log(name).Create(ctx, pubsub.LogConfig{Channels: []string{"orders"}}))
		dbtest.OK(db.Queue(name).Create(ctx, 0))
		dbtest.Must(db.PriorityQueue(name).Update(ctx, 1, 1))
		dbtest.Must(db.Endpoint(name).Send(ctx, rpc.Message{}))
		dbtest.Must(db.Mutex(name).Acquire(ctx))
		dbtest.OK(db.Semaphore(name).Create(ctx, 1))
		dbtest.Must(db.TransientSemaphore(name, 1).Acquire(ctx))
	}
	serving := make(chan struct{})
	go func() { // until the test ends
		_ = db.Endpoint("served").Serve(ctx, func(context.Context, rpc.Content) (rpc.Message, error) { return rpc.Message{}, nil },
			rpc.WithReady(func() { close(serving) }))
	}()
	<-serving
	dbtest.Must(db.Publish(ctx, "orders", nil))
	collector, registry := dbtest.Must(rliteprom.NewCollector(db, rliteprom.WithMaxNames(5))), prometheus.NewPedanticRegistry()
	registry.MustRegister(collector)
	families := dbtest.Must(registry.Gather())
	if problems := dbtest.Must(promlint.NewWithMetricFamilies(families).Lint()); len(problems) > 0 {
		t.Error(problems)
	}
	described := make(chan *prometheus.Desc, 1000)
	if collector.Describe(described); len(described) != len(families) {
		t.Errorf("%d metrics are described, and %d collected", len(described), len(families))
	}
	var backlogs []float64
	for _, f := range families {
		for _, m := range f.GetMetric() {
			if f.GetName() == "rlite_durable_backlog_messages" {
				backlogs = append(backlogs, m.GetGauge().GetValue())
			}
		}
	}
	if got := fmt.Sprint(backlogs); got != "[2 1 1 1 1 1]" { // (others) sorts first
		t.Errorf("got the backlogs %s", got)
	}
}

func TestClosedDatabaseIsDown(t *testing.T) {
	var log strings.Builder
	db := dbtest.New(t)
	collector := dbtest.Must(rliteprom.NewCollector(db, rliteprom.WithLogger(slog.New(slog.NewTextHandler(&log, nil)))))
	dbtest.OK(db.Close())
	if up := testutil.ToFloat64(collector); up != 0 || !strings.Contains(log.String(), "closed") {
		t.Errorf("rlite_up is %v, and the log says %q", up, log.String())
	}
}

func TestBadOptionsAreRefused(t *testing.T) {
	db := dbtest.New(t)
	for word, option := range map[string]rliteprom.Option{
		"negative": rliteprom.WithMaxNames(-1), "positive": rliteprom.WithTimeout(0),
	} {
		_, err := rliteprom.NewCollector(db, option)
		dbtest.WantError(t, err, nil, word)
	}
	_, err := rliteprom.NewCollector(nil)
	dbtest.WantError(t, err, nil, "nil")
}

func TestZeroOptionAndNilLoggerKeepTheDefaults(t *testing.T) {
	db := dbtest.New(t)
	collector := dbtest.Must(rliteprom.NewCollector(db, rliteprom.Option{}, rliteprom.WithLogger(nil)))
	dbtest.OK(db.Close()) // so that the collector logs
	if up := testutil.ToFloat64(collector); up != 0 {
		t.Errorf("rlite_up is %v", up)
	}
}
