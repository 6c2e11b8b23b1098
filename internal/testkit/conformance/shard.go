package conformance

import (
	"slices"
	"strings"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
)

func (t pubSubTest) shardChannels() {
	other := t.open()
	sub := dbtest.Must(other.PSubscribe(t.ctx, "*"))
	dbtest.OK(sub.SSubscribe(t.ctx, "a"))
	dbtest.OK(sub.Subscribe(t.ctx, "b"))
	spublish := func(channel, payload string, want int) {
		t.Helper()
		if n, err := t.db.SPublish(t.ctx, channel, []byte(payload)); n != want || err != nil {
			t.Fatalf("SPublish(%q) = %d, %v; want %d", channel, n, err, want)
		}
	}
	large := strings.Repeat("x", 100<<10)
	spublish("b", "unheard", 0)
	spublish("a", "one", 1)
	t.publish("a", "two", 1)
	spublish("a", large, 1)

	shards, plain := dbtest.Must(t.db.ShardChannels(t.ctx)), dbtest.Must(t.db.Channels(t.ctx))
	if !slices.Equal(shards, []string{"a"}) || !slices.Equal(plain, []string{"b"}) || len(dbtest.Must(t.db.ShardChannels(t.ctx, "b*"))) > 0 {
		t.Errorf("the shard channels are %q, and the channels %q", shards, plain)
	}
	if counts := dbtest.Must(t.db.ShardNumSub(t.ctx, "b", "a")); !slices.Equal(counts, []int{0, 1}) {
		t.Errorf("ShardNumSub = %v", counts)
	}
	for _, want := range []struct {
		kind    pubsub.Kind
		payload string
	}{{pubsub.KindSMessage, "one"}, {pubsub.KindPMessage, "two"}, {pubsub.KindSMessage, large}} {
		if m := dbtest.Must(sub.Receive(t.ctx)); m.Kind != want.kind || m.Channel != "a" || string(m.Payload) != want.payload {
			t.Fatalf("got the %v %.10q on %q, want the %v %.10q", m.Kind, m.Payload, m.Channel, want.kind, want.payload)
		}
	}

	dbtest.OK(sub.SUnsubscribe(t.ctx))
	spublish("a", "left", 0)
	dbtest.OK(sub.SSubscribe(t.ctx, "a"))
	spublish("a", "back", 1)
	dbtest.OK(sub.Close())
	spublish("a", "closed", 0)
}
