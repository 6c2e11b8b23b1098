package web

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
	"github.com/rlitego/rlite-go/rlite/queue"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// replay returns the last of the samples of a database that describe fills in, one each step from
// second 0 until second end.
func replay(start time.Time, step, end int, describe func(info *rlite.Info, second int)) (s *sample) {
	for second := 0; second <= end; second += step {
		var info rlite.Info
		describe(&info, second)
		s = newSample(&info, start.Add(time.Duration(second)*time.Second), 30*time.Second, s)
	}
	return s
}

func TestProblems(t *testing.T) {
	type (
		I = rlite.Info
		D = pubsub.DurableInfo
	)
	start, idle := time.Now(), []pubsub.MemberInfo{{}}
	durable := func(i *I, d D) { i.PubSub.Durables = []D{d} }
	subscriber := func(i *I, s pubsub.SubscriberInfo) { i.PubSub.Subscribers = []pubsub.SubscriberInfo{s} }
	for _, c := range []struct {
		want     string
		describe func(i *I, second int)
	}{
		{"", func(i *I, s int) {
			durable(i, D{Members: idle, Backlog: 500, Acked: uint64(s), Oldest: start, Dropped: 7})
		}},
		{"", func(i *I, s int) { durable(i, D{Members: idle, Backlog: int64(s % 7 * 100), Acked: uint64(s)}) }},
		{"", func(i *I, s int) { durable(i, D{Members: idle, Backlog: int64(1000 - s), Acked: uint64(s)}) }},
		{"", func(i *I, _ int) { durable(i, D{Members: idle, Retrying: 1}) }},
		{"", func(i *I, s int) { durable(i, D{Members: idle, Dropped: uint64(1 - s/30%2)}) }}, // made anew
		{"Growing", func(i *I, s int) { durable(i, D{Members: idle, Backlog: int64(s), Acked: uint64(s)}) }},
		{"No workers", func(i *I, _ int) { durable(i, D{Backlog: 1}) }},
		{"No workers", func(i *I, _ int) { durable(i, D{Retrying: 1}) }},
		{"Stuck worker", func(i *I, _ int) { durable(i, D{Members: idle, Backlog: 1, Oldest: start}) }},
		{"Stuck worker, Dead letters", func(i *I, _ int) {
			durable(i, D{Members: []pubsub.MemberInfo{{HeldSince: start}}, Unacked: 1, HeldSince: start, Parked: 1})
		}},
		{"Dropping", func(i *I, s int) { durable(i, D{Dropped: uint64(s)}) }},
		{"Nearly full", func(i *I, _ int) { durable(i, D{Bytes: 95, Config: pubsub.DurableConfig{MaxBytes: 100}}) }},
		{"", func(i *I, s int) { subscriber(i, pubsub.SubscriberInfo{Backlog: int64(s / 40)}) }},
		{"Not reading", func(i *I, _ int) { subscriber(i, pubsub.SubscriberInfo{Backlog: 1}) }},
		{"Cut off", func(i *I, _ int) { subscriber(i, pubsub.SubscriberInfo{CutOff: true}) }},
		{"Stuck worker", func(i *I, _ int) { i.Queues = []queue.Info{{Len: 1, Reserved: 1}} }},
		{"Not consumed, Full", func(i *I, _ int) { i.Queues = []queue.Info{{Len: 1, Bound: 1}} }},
		{"Not served", func(i *I, _ int) { i.Calls.Endpoints = []rpc.EndpointInfo{{Queued: 1, Oldest: start}} }},
		{"Slow", func(i *I, _ int) { i.Calls.Endpoints = []rpc.EndpointInfo{{Running: 1, Oldest: start}} }},
		{"Long wait", func(i *I, _ int) { i.Locks = []lock.Info{{Waiters: []lock.Waiter{{Since: start}}}} }},
		{"Disk low", func(i *I, _ int) { i.Format, i.DiskFreeBytes = 2, 1 }},
		{"Disk full, Checkpoints fail, Write lock, Dropping", func(i *I, s int) {
			i.DiskFull, i.Counters = true, rlite.Counters{CheckpointFailures: uint64(s), LockTimeouts: uint64(s), Dropped: uint64(s)}
		}},
	} {
		for _, step := range []int{1, 10} { // with the page open, and without
			var labels []string
			worst, _ := replay(start, step, 50, c.describe).worstProblems()
			for _, thing := range worst {
				for _, p := range thing.Problems {
					labels = append(labels, p.Label)
				}
			}
			if got := strings.Join(labels, ", "); got != c.want {
				t.Errorf("every %d s: got %q, want %q: %+v", step, got, c.want, worst)
			}
		}
	}
}

func TestHistoriesAreBounded(t *testing.T) {
	s := replay(time.Now(), 2, 200, func(info *rlite.Info, second int) {
		for i := range 2 * maxHistories {
			info.Queues = append(info.Queues, queue.Info{Name: fmt.Sprint(i), Len: i, ConsumedMessages: uint64(3 * second)})
		}
	})
	for _, r := range s.table("queues").rows {
		want := 2
		if r.index >= maxHistories {
			want = 61
		}
		if len(r.history) != want || rate(r.history) != "3" {
			t.Fatalf("queue %s has %d points and the rate %s", r.name, len(r.history), rate(r.history))
		}
	}
}
