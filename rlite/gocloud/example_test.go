package gocloud_test

import (
	"context"
	"fmt"
	"log"
	"net/url"

	cdk "gocloud.dev/pubsub"

	"github.com/rlitego/rlite-go/internal/testkit/example"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite/gocloud"
)

// A program that opens URLs needs to import this package only for its side effect.
func Example() {
	db, done := example.Open()
	defer done()
	ctx, path := context.Background(), url.QueryEscape(db.Path())

	mailer, err := cdk.OpenSubscription(ctx, "rlite://mailer?channel=orders&db="+path)
	if err != nil {
		log.Fatal(err)
	}
	orders, err := cdk.OpenTopic(ctx, "rlite://orders?db="+path)
	if err != nil {
		log.Fatal(err)
	}

	example.Check(orders.Send(ctx, &cdk.Message{Body: []byte("one lamp"), Metadata: map[string]string{"tenant": "7"}}))
	msg, err := mailer.Receive(ctx)
	example.Check(err)
	fmt.Printf("%s, for tenant %s\n", msg.Body, msg.Metadata["tenant"])
	msg.Ack()
	example.Check(orders.Shutdown(ctx))
	example.Check(mailer.Shutdown(ctx))
	// Output: one lamp, for tenant 7
}

// BeforeSend reaches what the Go CDK has no field for. Here it makes a message safe to send twice.
func ExampleOpenTopic() {
	db, done := example.Open()
	defer done()
	ctx := context.Background()
	example.Check(db.Durable("mailer").Create(ctx, pubsub.WithChannels("orders")))
	orders, err := gocloud.OpenTopic(db, "orders", nil)
	example.Check(err)

	for range 2 {
		example.Check(orders.Send(ctx, &cdk.Message{Body: []byte("one lamp"), BeforeSend: func(as func(any) bool) error {
			var p *pubsub.Publication
			if as(&p) {
				p.DedupID = "order-1"
			}
			return nil
		}}))
	}
	example.Check(orders.Shutdown(ctx))
	info, err := db.Durable("mailer").Info(ctx)
	example.Check(err)
	fmt.Println("backlog:", info.Backlog)
	// Output: backlog: 1
}
