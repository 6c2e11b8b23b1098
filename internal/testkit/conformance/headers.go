package conformance

import (
	"context"
	"errors"
	"maps"
	"strconv"
	"strings"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

var oddHeaders = map[string]string{"traceparent": "00-4bf9", "empty": "", "\xff\r\n": "\x00="}

func (t logTest) sameHeaders(where string, got, want map[string]string) {
	t.Helper()
	if !maps.Equal(got, want) || (got == nil) != (want == nil) {
		t.Errorf("%s has the headers %.40q, want %.40q", where, got, want)
	}
}

func (t logTest) headers() {
	const channel = "traced" // of its own, since the tests on a cluster share their plain channels
	log := t.other.Log("audit")
	dbtest.OK(log.Create(t.ctx, pubsub.LogConfig{Channels: []string{channel}}))
	plain := dbtest.Must(t.other.Subscribe(t.ctx, channel))
	live := dbtest.Must(t.other.Durable("live").Join(t.ctx, pubsub.WithChannels(channel), pubsub.WithMaxAttempts(2)))
	sent := []pubsub.Publication{
		{Channel: channel, Payload: []byte("1"), Headers: oddHeaders},
		{Channel: channel, Payload: []byte("2")},
		{Channel: channel, Payload: make([]byte, 100<<10), Headers: map[string]string{"large": "yes"}},
	}
	if n := dbtest.Must(t.db.Send(t.ctx, sent[0])); n != 3 {
		t.Errorf("%d deliveries, want 3", n)
	}
	dbtest.Must(t.db.PublishBatch(t.ctx, sent[1:]))
	replayed, entries := t.joinReplay(pubsub.FromStart), t.all(log)
	for i, p := range sent {
		if msg := dbtest.Must(plain.Receive(t.ctx)); string(msg.Payload) != string(p.Payload) {
			t.Errorf("the plain subscriber got %.20q", msg.Payload)
		}
		t.sameHeaders("an entry", entries[i].Headers, p.Headers)
		t.sameHeaders("a replayed message", dbtest.Must(replayed.Receive(t.ctx)).Headers, p.Headers)
		for range 2 {
			d := dbtest.Must(live.Receive(t.ctx))
			t.sameHeaders("a delivery", d.Headers, p.Headers)
			dbtest.OK(d.Nak(t.ctx))
		}
	}
	parked := 0
	for d, err := range t.db.Durable("live").Parked(t.ctx) {
		t.sameHeaders("a parked message", dbtest.Must(d, err).Headers, sent[parked].Headers)
		parked++
	}
	if parked != len(sent) {
		t.Errorf("%d messages are parked, want %d", parked, len(sent))
	}
}

func (t logTest) headerLimits() {
	log := t.create(pubsub.LogConfig{})
	send := func(headers map[string]string) error {
		return errorOf(t.db.Send(t.ctx, pubsub.Publication{Channel: "c", Headers: headers}))
	}
	many, long := map[string]string{}, map[string]string{"n": strings.Repeat("v", pubsub.MaxHeaderBytes-1)}
	for i := range pubsub.MaxHeaders {
		many[strconv.Itoa(i)] = "v"
	}
	for i, headers := range []map[string]string{many, long} {
		dbtest.OK(send(headers))
		t.sameHeaders("an entry", t.all(log)[i].Headers, headers)
		headers["x"] = ""
		t.is(send(headers), rlite.ErrMessageTooLarge)
		t.is(errorOf(t.db.PublishBatch(t.ctx, []pubsub.Publication{{Channel: "c"}, {Channel: "c", Headers: headers}})), rlite.ErrMessageTooLarge)
		t.is(errorOf(t.db.Endpoint("e").Send(t.ctx, rpc.Message{Headers: headers})), rlite.ErrMessageTooLarge)
	}
	if send(map[string]string{"": "v"}) == nil {
		t.Error("a header without a name was sent")
	}
	t.holds(log, 1, 2)
}

func (t logTest) headersOfCalls() {
	ctx, stop := context.WithCancel(t.ctx)
	served := make(chan error)
	go func() {
		served <- t.other.Endpoint("e").Serve(ctx, func(_ context.Context, request rpc.Content) (rpc.Message, error) {
			if len(request.Payload) == 0 {
				return rpc.Message{}, nil
			}
			return rpc.Message{Payload: request.Payload, Headers: request.Headers}, nil
		})
	}()
	defer func() {
		stop()
		if err := <-served; err != nil && !errors.Is(err, context.Canceled) {
			t.Error(err)
		}
	}()
	call := func(payload []byte, headers map[string]string) map[string]string {
		return dbtest.Must(dbtest.Must(t.db.Endpoint("e").Send(t.ctx, rpc.Message{Payload: payload, Headers: headers})).Wait(t.ctx)).Headers
	}
	t.sameHeaders("an echo", call([]byte("x"), oddHeaders), oddHeaders)
	t.sameHeaders("a large echo", call(make([]byte, 100<<10), oddHeaders), oddHeaders)
	t.sameHeaders("an echo of none", call([]byte("x"), nil), nil)
	t.sameHeaders("an empty response", call(nil, oddHeaders), nil)
}
