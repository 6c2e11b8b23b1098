package rlite_test

import (
	"errors"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func TestCountersAreSharedByAllHandles(t *testing.T) {
	ctx, db := dbtest.Context(t), dbtest.New(t)
	observer := dbtest.Open(t, db.Path())
	subscribe := func(policy pubsub.Overflow) *pubsub.Subscriber {
		sub := dbtest.Must(db.NewSubscriber(ctx, pubsub.WithInboxLimit(4096), pubsub.WithOverflow(policy)))
		dbtest.OK(sub.Subscribe(ctx, "news"))
		return sub
	}
	dropping := subscribe(pubsub.DropOldest)
	subscribe(pubsub.CutOff)
	for range 20 {
		dbtest.Must(db.Publish(ctx, "news", make([]byte, 1000)))
	}
	_, err := dropping.Receive(ctx)
	dropped, ok := errors.AsType[*pubsub.DroppedError](err)
	if !ok {
		t.Fatalf("the subscriber got %v", err)
	}
	dbtest.OK(db.Checkpoint(ctx))

	info := dbtest.Must(observer.Info(ctx))
	got := info.Counters
	want := rlite.Counters{Dropped: dropped.Count, CutOffs: 1, Checkpoints: 1}
	want.LockWaits, want.LockWaitTime, want.CheckpointTime = got.LockWaits, got.LockWaitTime, got.CheckpointTime
	if got != want || got.CheckpointTime <= 0 {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if info.DiskFreeBytes <= 0 || info.DiskFull {
		t.Errorf("the disk has %d bytes free, and full is %v", info.DiskFreeBytes, info.DiskFull)
	}
}
