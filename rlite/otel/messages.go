package otel

import (
	"context"
	"slices"
	"strconv"

	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"
	"go.opentelemetry.io/otel/trace"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// Send is [rlite.DB.Send] in a producer span named "send CHANNEL".
func (t *Tracer) Send(ctx context.Context, db *rlite.DB, p pubsub.Publication) (int, error) {
	ctx, span := t.start(ctx, sendMessage, p.Channel, nil, semconv.MessagingMessageBodySize(len(p.Payload)))
	p.Headers = t.Inject(ctx, p.Headers)
	deliveries, err := db.Send(ctx, p)
	End(span, err)
	return deliveries, err
}

// PublishBatch is [rlite.DB.PublishBatch] in one producer span, which is the parent of the work on
// every message. The span is named "send CHANNEL", or "send" if the channels differ.
func (t *Tracer) PublishBatch(ctx context.Context, db *rlite.DB, batch []pubsub.Publication) ([]int, error) {
	var channel string
	if len(batch) > 0 && !slices.ContainsFunc(batch, func(p pubsub.Publication) bool { return p.Channel != batch[0].Channel }) {
		channel = batch[0].Channel
	}
	ctx, span := t.start(ctx, sendMessage, channel, nil, semconv.MessagingBatchMessageCount(len(batch)))
	traced := slices.Clone(batch)
	for i := range traced {
		traced[i].Headers = t.Inject(ctx, traced[i].Headers)
	}
	deliveries, err := db.PublishBatch(ctx, traced)
	End(span, err)
	return deliveries, err
}

// Serve is [pubsub.Durable.Serve], with each attempt in a span from [Tracer.StartDelivery].
func (t *Tracer) Serve(ctx context.Context, durable *pubsub.Durable, handler pubsub.Handler, options ...pubsub.DurableOption) error {
	if handler == nil {
		return errNoHandler
	}
	return durable.Serve(ctx, func(ctx context.Context, job pubsub.Delivery) (err error) {
		ctx, span := t.StartDelivery(ctx, durable, job)
		defer func() { End(span, err) }()
		err = errPanic // unless the handler returns
		return handler(ctx, job)
	}, options...)
}

// StartDelivery begins a consumer span named "process CHANNEL", as a child of the span that sent
// the message. It is for a worker that has its own loop, and that must then call [End].
func (t *Tracer) StartDelivery(ctx context.Context, from *pubsub.Durable, job pubsub.Delivery) (context.Context, trace.Span) {
	return t.resume(ctx, processMessage, job.Channel, job.Headers,
		semconv.MessagingDestinationSubscriptionName(text(from.Name())),
		semconv.MessagingMessageID(strconv.FormatUint(job.ID, 10)),
		semconv.MessagingMessageBodySize(len(job.Payload)),
		AttemptKey.Int(job.Attempt))
}

// StartEntry is [Tracer.StartDelivery] for the reader of a log.
func (t *Tracer) StartEntry(ctx context.Context, from *pubsub.Log, entry pubsub.Entry) (context.Context, trace.Span) {
	return t.resume(ctx, processMessage, entry.Channel, entry.Headers,
		LogKey.String(text(from.Name())),
		semconv.MessagingMessageID(strconv.FormatUint(entry.Seq, 10)),
		semconv.MessagingMessageBodySize(len(entry.Payload)))
}
