package prometheus_test

import (
	"context"
	"fmt"
	"log"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/rlitego/rlite-go/internal/testkit/example"
	rliteprom "github.com/rlitego/rlite-go/rlite/prometheus"
)

func Example() {
	db, done := example.Open()
	defer done()
	registry := prometheus.NewRegistry() // which promhttp serves

	collector, err := rliteprom.NewCollector(db)
	if err != nil {
		log.Fatal(err)
	}
	registry.MustRegister(collector)

	_, err = db.Publish(context.Background(), "news", []byte("hello"))
	example.Check(err)
	families, err := registry.Gather()
	example.Check(err)
	for _, f := range families {
		if f.GetName() == "rlite_published_messages_total" {
			fmt.Println(f.GetName(), f.GetMetric()[0].GetCounter().GetValue())
		}
	}
	// Output: rlite_published_messages_total 1
}
