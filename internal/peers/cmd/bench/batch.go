package main

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

var (
	jobTime     = metric{name: "finishing a job", unit: "ns"}
	publishTime = metric{name: "Publish", unit: "ns/call"}
	usualDelay  = metric{name: "median lateness", unit: "ms"}
	worstDelay  = metric{name: "worst lateness", unit: "ms"}
)

func init() {
	const apart, reused, million = "rlite-three-calls", "rlite-reused-batch", "rlite-1m-scheduled"
	commit := func(name, title, system string, syncAlways bool) row {
		way := func(name string, batch, reuse bool) contender {
			return variant(name, system, func(t *trial) (figures, error) {
				t.endpoint.SyncAlways = syncAlways
				jobs := t.paced(10, 1_000_000)
				finisher := jobFinisher.start(t, finisherArgs{jobs, batch, reuse})
				t.release(finisher)
				f := t.collect(finisher)[0]
				t.took(f["seconds"])
				return f, t.err()
			})
		}
		return row{
			name: name, title: title, metrics: []metric{jobTime}, contenders: []contender{way(sysRlite, true, false), way(reused, true, true), way(apart, false, false)},
			targets: []target{
				lead("a new Batch against the three calls", jobTime, sysRlite, []string{apart}, 1, 0),
				lead("a reused Batch against the three calls", jobTime, reused, []string{apart}, 1, 0),
			},
		}
	}
	beside := func(name string, scheduled int) contender {
		return variant(name, sysRlite, func(t *trial) (figures, error) {
			publisher := besideSchedule.start(t, besideArgs{t.scaled(scheduled), t.scaled(2_000_000)})
			t.release(publisher)
			return t.collect(publisher)[0], t.err()
		})
	}
	addRows(66,
		commit("commit", "Commit of an Ack and two sends", sysRlite, false),
		commit("commit-sync", "The same with SyncAlways", sysRlite, true),
		commit("commit-on-redis", "The same on Redis", sysRliteOnRedis, false),
		row{
			name: "schedule", title: "Scheduled messages whose sender has gone", maxRounds: 3,
			metrics: []metric{usualDelay, worstDelay}, contenders: on(lateness, sysRlite, sysRliteOnRedis),
			targets: []target{ceiling("on a file", worstDelay, sysRlite, 50), ceiling("on Redis", worstDelay, sysRliteOnRedis, 50)},
		},
		row{
			name: "schedule-million", title: "Publish beside a million scheduled messages", maxRounds: 3,
			metrics: []metric{publishTime}, contenders: []contender{beside(million, 1_000_000), beside(sysRlite, 1)},
			targets: []target{within("against one scheduled message", publishTime, million, []string{sysRlite}, 1.1, 0)},
		},
	)
}

// connectDB returns the party's database, on a file or on Redis.
func (p *party) connectDB() (*rlite.DB, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	return c.(rliteClient).DB, nil
}

type finisherArgs struct {
	Jobs         int
	Batch, Reuse bool
}

// jobFinisher receives jobs one by one. It times only what follows each: two publishes to a durable
// subscription, and the acknowledgement.
var jobFinisher = newRole("job finisher", func(p *party, a finisherArgs) (figures, error) {
	ctx, payload := context.Background(), newPayload(0, smallSize)
	db, err := p.connectDB()
	if err != nil {
		return nil, err
	}
	in, err := db.Durable("in").Join(ctx, pubsub.WithChannels("in"), pubsub.WithMaxBytes(noLimit))
	err = cmp.Or(err, db.Durable("out").Create(ctx, pubsub.WithChannels("a", "b"), pubsub.WithMaxBytes(noLimit)))
	for left := a.Jobs; left > 0 && err == nil; left -= durableBatch {
		_, err = db.PublishBatch(ctx, slices.Repeat([]pubsub.Publication{{Channel: "in", Payload: payload}}, min(left, durableBatch)))
	}
	if err = cmp.Or(err, p.ready()); err != nil {
		return nil, err
	}
	var spent time.Duration
	var b rlite.Batch
	began := time.Now()
	for range a.Jobs {
		job, err := in.Receive(ctx)
		if err != nil {
			return nil, err
		}
		start := time.Since(began)
		if a.Batch {
			if a.Reuse {
				b.Reset()
			} else {
				b = rlite.Batch{}
			}
			b.Send(pubsub.Publication{Channel: "a", Payload: payload})
			b.Send(pubsub.Publication{Channel: "b", Payload: payload})
			b.Ack(job)
			err = db.Commit(ctx, &b)
		} else {
			_, first := db.Publish(ctx, "a", payload)
			_, second := db.Publish(ctx, "b", payload)
			err = cmp.Or(first, second, job.Ack(ctx))
		}
		if spent += time.Since(began) - start; err != nil {
			return nil, err
		}
	}
	f := figures{jobTime.name: float64(spent) / float64(a.Jobs), "seconds": time.Since(began).Seconds()}
	done, doneErr := db.Durable("in").Info(ctx)
	out, err := db.Durable("out").Info(ctx)
	return f, cmp.Or(doneErr, err, expect("acknowledgements", int(done.Acked), a.Jobs), expect("results", int(out.Backlog), 2*a.Jobs))
})

// lateness has each message scheduled through a handle that closes at once. The schedule is empty
// in between, so the subscriber's process has to be told of each.
func lateness(t *trial) (figures, error) {
	count := t.scaled(50)
	subscriber := dueSubscriber.start(t, count)
	t.await(subscriber)
	sender := dueSender.start(t, count)
	t.release(subscriber, sender)
	return t.collect(subscriber, sender)[0], t.err()
}

var dueSender = newRole("sender of scheduled messages", func(p *party, count int) (figures, error) {
	err := p.ready()
	for ; count > 0 && err == nil; count-- {
		var db *rlite.DB
		if db, err = p.connectDB(); err == nil {
			at := time.Now().Add(30 * time.Millisecond)
			_, err = db.Send(context.Background(), pubsub.Publication{Channel: streamChannel, Payload: strconv.AppendInt(nil, at.UnixNano(), 10), At: at})
			err = cmp.Or(err, db.Close())
			time.Sleep(time.Until(at) + 30*time.Millisecond)
		}
	}
	return nil, err
})

var dueSubscriber = newRole("subscriber of scheduled messages", func(p *party, count int) (figures, error) {
	ctx := context.Background()
	db, err := p.connectDB()
	if err != nil {
		return nil, err
	}
	sub, err := db.Subscribe(ctx, streamChannel)
	if err = cmp.Or(err, p.ready()); err != nil {
		return nil, err
	}
	late := make([]float64, count)
	for i := range late {
		msg, err := sub.Receive(ctx)
		at, parseErr := strconv.ParseInt(string(msg.Payload), 10, 64)
		if err = cmp.Or(err, parseErr); err != nil {
			return nil, err
		} else if late[i] = float64(time.Now().UnixNano()-at) / 1e6; late[i] < 0 {
			return nil, errors.New("a message came early")
		}
	}
	slices.Sort(late)
	return figures{usualDelay.name: late[count/2], worstDelay.name: late[count-1]}, nil
})

// scheduleMany schedules n messages for one time.
func scheduleMany(ctx context.Context, db *rlite.DB, channel string, n int, at time.Time) (err error) {
	m := pubsub.Publication{Channel: channel, Payload: newPayload(0, smallSize), At: at}
	for ; n > 0 && err == nil; n -= 1000 {
		_, err = db.PublishBatch(ctx, slices.Repeat([]pubsub.Publication{m}, min(n, 1000)))
	}
	return err
}

type besideArgs struct{ Scheduled, Messages int }

// besideSchedule publishes to a subscriber of its own, on the channel of the scheduled messages.
var besideSchedule = newRole("publisher beside a schedule", func(p *party, a besideArgs) (figures, error) {
	ctx, payload := context.Background(), newPayload(0, smallSize)
	db, err := p.connectDB()
	if err != nil {
		return nil, err
	}
	sub, err := db.Subscribe(ctx, streamChannel)
	err = cmp.Or(err, scheduleMany(ctx, db, streamChannel, a.Scheduled, time.Now().Add(time.Hour)), db.Checkpoint(ctx), p.ready())
	var spent time.Duration
	for left := a.Messages; left > 0 && err == nil; left -= 1000 {
		n, start := min(left, 1000), time.Now()
		for i := 0; i < n && err == nil; i++ {
			_, err = db.Publish(ctx, streamChannel, payload)
		}
		for spent += time.Since(start); n > 0 && err == nil; n-- {
			_, err = sub.Receive(ctx)
		}
	}
	return figures{publishTime.name: float64(spent) / float64(a.Messages)}, err
})

func (w rliteWorker) commitMany(ctx context.Context, n int) (func() error, error) {
	jobs, payload, q := max(n/4, 1), newPayload(0, smallSize), w.Queue("items")
	m, err := w.Durable("jobs").Join(ctx, pubsub.WithChannels("jobs"), pubsub.WithMaxUnacked(jobs))
	if err = cmp.Or(err, q.Create(ctx, 0)); err == nil {
		_, err = w.PublishBatch(ctx, slices.Repeat([]pubsub.Publication{{Channel: "jobs", Payload: payload}}, jobs))
	}
	var b rlite.Batch
	for i := 0; i < jobs && err == nil; i++ {
		var job pubsub.Delivery
		job, err = m.Receive(ctx)
		b.Send(pubsub.Publication{Channel: "jobs", Payload: payload, DedupID: strconv.Itoa(i)})
		b.Put(q, payload)
		b.Update(w.PriorityQueue("ranks"), scatter(uint32(i)), 1)
		b.Ack(job)
	}
	return func() error { return w.Commit(ctx, &b) }, err
}

// manyFallDue schedules the messages as part of the work, since they may fall due meanwhile.
func (w rliteWorker) manyFallDue(ctx context.Context, n int) (func() error, error) {
	d := w.Durable("due")
	return func() error {
		return cmp.Or(scheduleMany(ctx, w.DB, "due", n, time.Now().Add(time.Duration(n)*10*time.Microsecond)), pollUntil(func() (bool, error) {
			info, err := d.Info(ctx)
			return info.Backlog == int64(n), err
		}))
	}, d.Create(ctx, pubsub.WithChannels("due"), pubsub.WithMaxBytes(noLimit))
}
