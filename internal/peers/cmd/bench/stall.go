package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/rlite"
)

// The stall rows measure what one process's heavy operation costs the others. A worker does
// the operation while a bystander publishes small messages to an unrelated channel.

var (
	bystanderWait = metric{name: "bystander's worst publish", unit: "ms"}
	longestHold   = metric{name: "longest lock hold", unit: "ms"}
	operationTime = metric{name: "operation", unit: "ms"}
	peakMemory    = metric{name: "peak memory", unit: "MiB"}
	fileSize      = metric{name: "file", unit: "MiB"}
)

// A heavyOperation has two rows: one at its usual size, and one at ten times that.
type heavyOperation struct {
	name  string
	title string // with a verb for the size
	usual int
	unit  int // how many of what the functions count make one of the title's; 0 means 1

	// These prepare the data for a size of n, and return the work to be measured. onRedis
	// is nil if Redis has nothing like the operation.
	onRlite func(w rliteWorker, ctx context.Context, n int) (work func() error, err error)
	onRedis func(w redisWorker, ctx context.Context, n int) (work func() error, err error)

	afterDeath bool // a member takes n messages, and dies just before the work
	footprint  bool // report peak memory and the size of the file
}

type rliteWorker struct {
	*rlite.DB
	party *party
}

type redisWorker struct {
	*redis.Client
	party *party
}

func init() {
	for _, op := range heavyOperations {
		addRows(45, op.row("stall-"+op.name, op.usual), op.row("stall-"+op.name+"-10x", 10*op.usual))
	}
}

func (op heavyOperation) row(name string, size int) row {
	wait, hold := ceiling(bystanderWait.name, bystanderWait, sysRlite, 250), ceiling(longestHold.name, longestHold, sysRlite, 250)
	wait.aim, hold.aim = 20, 10
	r := row{
		name: name, title: fmt.Sprintf(op.title, size), maxRounds: 3,
		metrics: []metric{bystanderWait, longestHold, operationTime},
		targets: []target{wait, hold},
		contenders: on(func(t *trial) (figures, error) {
			return op.run(t, t.scaled(size*max(op.unit, 1)))
		}, sysRlite, sysRedis),
	}
	if op.onRedis == nil {
		r.contenders = r.contenders[:1]
	}
	if op.footprint {
		r.metrics = append(r.metrics, peakMemory, fileSize)
		r.targets = append(r.targets,
			ceiling("peak memory of any process", peakMemory, sysRlite, 200), ceiling("the database file", fileSize, sysRlite, 80))
	}
	return r
}

func (op heavyOperation) run(t *trial, n int) (figures, error) {
	t.endpoint.InboxLimit = noLimit
	worker := stallWorker.start(t, stallArgs{op.name, n})
	t.await(worker)
	var member *process
	if op.afterDeath {
		member = doomedMember.start(t, n)
		t.await(member)
	}
	other := stallBystander.start(t, struct{}{})
	t.await(other)

	stopWatching := t.watchLock()
	if member != nil && t.err() == nil {
		t.release(member)
		member.reap()
	}
	t.release(worker)
	work := t.collect(worker)[0]
	t.sleep(t.scale.trial / 5) // for whatever the operation left to the background
	f := stopWatching()
	t.release(other)
	f[bystanderWait.name] = t.collect(other)[0][bystanderWait.name]
	f[operationTime.name] = (work["end"] - work["start"]) * 1e3
	if op.footprint && t.err() == nil {
		f[peakMemory.name], f[fileSize.name] = t.largestResidentSet(), work[fileSize.name]
	}
	return f, t.err()
}

type stallArgs struct {
	Operation string
	Size      int
}

var stallWorker = newRole("stall worker", func(p *party, a stallArgs) (figures, error) {
	op := heavyOperations[slices.IndexFunc(heavyOperations, func(op heavyOperation) bool { return op.name == a.Operation })]
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	var f figures
	var file string
	switch c := c.(type) {
	case rliteClient:
		f, file, err = rliteWorker{c.DB, p}.perform(context.Background(), op, a.Size)
	case redisClient:
		f, file, err = redisWorker{c.Client, p}.perform(context.Background(), op, a.Size)
	default:
		err = fmt.Errorf("no heavy operations on %s", p.endpoint.System)
	}
	if err != nil || !op.footprint {
		return f, err
	}
	info, err := os.Stat(file)
	if err != nil {
		return nil, err
	}
	f[fileSize.name] = float64(info.Size()) / mebibyte
	return f, nil
})

// perform returns the work's figures and the path of the database file. A checkpoint keeps
// the cost of the preparation out of the measurement. After the work, GC and another
// checkpoint bring in the costs that the work deferred.
func (w rliteWorker) perform(ctx context.Context, op heavyOperation, n int) (figures, string, error) {
	work, err := op.onRlite(w, ctx, n)
	if err == nil {
		err = w.Checkpoint(ctx)
	}
	if err != nil {
		return nil, "", err
	}
	f, err := w.party.bursts(1, work)
	if err != nil {
		return nil, "", err
	}
	_, err = w.GC(ctx)
	return f, w.Path(), errors.Join(err, w.Checkpoint(ctx))
}

// perform returns the work's figures and the path at which the server saves its data.
func (w redisWorker) perform(ctx context.Context, op heavyOperation, n int) (figures, string, error) {
	config, err := w.ConfigGet(ctx, "d*").Result()
	if err != nil {
		return nil, "", err
	}
	work, err := op.onRedis(w, ctx, n)
	if err != nil {
		return nil, "", err
	}
	f, err := w.party.bursts(1, work)
	return f, config["dir"] + "/" + config["dbfilename"], err
}

// The bystander publishes from when it is ready until it is released. Its subscriber has a
// connection of its own, and verifies every message.
var stallBystander = newRole("stall bystander", func(p *party, _ struct{}) (figures, error) {
	const channel, lastSource = "unrelated", 1
	pub, err := p.connect()
	if err != nil {
		return nil, err
	}
	sub, err := p.connect()
	if err != nil {
		return nil, err
	}
	v := newVerifier(1, math.MaxInt, smallSize)
	consume, err := sub.subscribe(channel, func(h payloadHeader) (bool, error) {
		if h.source == lastSource {
			return true, expect("messages received", v.next[0], h.seq)
		}
		return v.take(h)
	})
	if err != nil {
		return nil, err
	}

	payload, sent := newPayload(0, smallSize), 0
	publish := func() error {
		setSeq(payload, sent)
		sent++
		return pub.publish(channel, payload)
	}
	if err := publish(); err != nil { // the first one opens what the later ones reuse
		return nil, err
	}
	var worst time.Duration
	err = together([]func() error{consume, func() error {
		err := repeatDuring(p.ready, func() error {
			start := time.Now()
			err := publish()
			worst = max(worst, time.Since(start))
			return err
		})
		if err != nil {
			return err
		}
		payload = newPayload(lastSource, smallSize)
		return publish()
	}})
	if err != nil {
		return nil, err
	}
	return figures{bystanderWait.name: worst.Seconds() * 1e3}, nil
})

// repeatDuring calls step about once a millisecond, and at least once, while work runs.
// The pauses leave the processors to the work.
func repeatDuring(work, step func() error) error {
	done := make(chan error, 1)
	go func() { done <- work() }()
	for {
		if err := step(); err != nil {
			return err
		}
		select {
		case err := <-done:
			return err
		case <-time.After(time.Millisecond):
		}
	}
}

// inOrder returns work that runs the steps until one fails.
func inOrder(steps ...func() error) func() error {
	return func() error {
		for _, step := range steps {
			if err := step(); err != nil {
				return err
			}
		}
		return nil
	}
}

// pollUntil calls done once a millisecond, until it reports true or fails.
func pollUntil(done func() (bool, error)) error {
	for {
		if ok, err := done(); ok || err != nil {
			return err
		}
		time.Sleep(time.Millisecond)
	}
}

// expect verifies a count, so that an operation cannot look cheap by doing less.
func expect[N int | int64](what string, got N, want int) error {
	if int(got) != want {
		return fmt.Errorf("%s: got %d, want %d", what, got, want)
	}
	return nil
}
