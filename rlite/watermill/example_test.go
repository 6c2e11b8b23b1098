package watermill_test

import (
	"context"
	"fmt"
	"log"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/rlitego/rlite-go/internal/testkit/example"
	rlitemill "github.com/rlitego/rlite-go/rlite/watermill"
)

// A router turns each order into an invoice.
func Example() {
	db, done := example.Open()
	defer done()
	ctx := context.Background()
	router, err := message.NewRouter(message.RouterConfig{}, watermill.NopLogger{})
	example.Check(err)
	bill := func(order *message.Message) ([]*message.Message, error) {
		return message.Messages{message.NewMessage(watermill.NewUUID(), fmt.Appendf(nil, "invoice for %s", order.Payload))}, nil
	}

	publisher, err := rlitemill.NewPublisher(db, rlitemill.PublisherConfig{})
	if err != nil {
		log.Fatal(err)
	}
	subscriber, err := rlitemill.NewSubscriber(db, rlitemill.SubscriberConfig{ConsumerGroup: "billing"})
	if err != nil {
		log.Fatal(err)
	}
	router.AddHandler("bill", "orders", subscriber, "invoices", publisher, bill)

	go func() { example.Check(router.Run(ctx)) }()
	<-router.Running()

	invoices, err := subscriber.Subscribe(ctx, "invoices")
	example.Check(err)
	example.Check(publisher.Publish("orders", message.NewMessage(watermill.NewUUID(), []byte("one lamp"))))
	invoice := <-invoices
	fmt.Printf("%s\n", invoice.Payload)
	invoice.Ack()

	example.Check(router.Close())
	example.Check(subscriber.Close())
	// Output: invoice for one lamp
}

// With a history, a new consumer group gets the messages from before it existed.
func ExampleHistory() {
	db, done := example.Open()
	defer done()
	history := &rlitemill.History{MaxEntries: 1000}
	first, err := rlitemill.NewSubscriber(db, rlitemill.SubscriberConfig{ConsumerGroup: "billing", History: history})
	example.Check(err)
	defer first.Close()
	example.Check(first.SubscribeInitialize("orders"))

	publisher, err := rlitemill.NewPublisher(db, rlitemill.PublisherConfig{})
	example.Check(err)
	example.Check(publisher.Publish("orders", message.NewMessage("order-1", []byte("one lamp"))))

	later, err := rlitemill.NewSubscriber(db, rlitemill.SubscriberConfig{ConsumerGroup: "search", History: history})
	example.Check(err)
	defer later.Close()
	orders, err := later.Subscribe(context.Background(), "orders")
	example.Check(err)
	order := <-orders
	fmt.Printf("%s: %s\n", order.UUID, order.Payload)
	order.Ack()
	// Output: order-1: one lamp
}
