package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/rlitego/rlite-go/pubsub"
)

var jobRate = metric{name: "rate", unit: "jobs/s", moreIsBetter: true}

// These rows time a worker on a backlog of jobs that do nothing, from its start until the last job
// is recorded as done. River is ../../river.
func init() {
	const few, many = 100, 2000 // jobs at a time
	rivers := []string{"river-100", "river-2000"}
	addRows(60, row{
		name: "jobs", title: "Jobs that do nothing, through Serve, by concurrency",
		metrics: []metric{jobRate}, maxRounds: 3, prepare: (*suite).buildRiver,
		contenders: []contender{
			{"rlite-100", servedJobs(jobsArgs{Count: 500_000, Concurrency: few}, false)},
			{"rlite-1", servedJobs(jobsArgs{Count: 200_000, Concurrency: 1}, false)},
			{"rlite-100-by-key", servedJobs(jobsArgs{Count: 200_000, Concurrency: few, Keys: 1000}, false)},
			{rivers[0], riverJobs(jobsArgs{Count: 20_000, Concurrency: few}, "NORMAL")},
			{rivers[1], riverJobs(jobsArgs{Count: 20_000, Concurrency: many}, "NORMAL")},
		},
		targets: []target{lead("rate against River's better setting", jobRate, "rlite-100", rivers, 10, 0)},
	}, row{
		name: "jobs-synced", title: "The same with SyncAlways, or synchronous=FULL",
		metrics: []metric{jobRate}, maxRounds: 3, prepare: (*suite).buildRiver,
		contenders: []contender{
			{"rlite-2000", servedJobs(jobsArgs{Count: 200_000, Concurrency: many}, true)},
			{rivers[1], riverJobs(jobsArgs{Count: 20_000, Concurrency: many}, "FULL")},
		},
		targets: []target{lead("rate against River", jobRate, "rlite-2000", rivers[1:], 10, 0)},
	})
}

type jobsArgs struct {
	Count, Concurrency int
	Keys               int // how many keys the jobs take in turn; 0 for none
}

// timeJobs lets a worker that has its backlog go.
func (t *trial) timeJobs(worker *process, count int) (figures, error) {
	t.release(worker)
	f := t.collect(worker)[0]
	return figures{jobRate.name: float64(count) / (f["end"] - f["start"])}, t.err()
}

func servedJobs(full jobsArgs, syncAlways bool) func(*trial) (figures, error) {
	return func(t *trial) (figures, error) {
		t.useDurable(sysRlite)
		a := full
		a.Count, t.endpoint.SyncAlways = t.scaled(a.Count), syncAlways
		return t.timeJobs(jobServer.start(t, a), a.Count)
	}
}

var jobServer = newRole("job server", func(p *party, a jobsArgs) (figures, error) {
	ctx := context.Background()
	db, err := p.endpoint.open()
	if err != nil {
		return nil, err
	}
	p.closeLater(db)
	jobs := db.Durable(durableName)
	err = jobs.Create(ctx, pubsub.WithChannels(durableName))
	for sent := 0; sent < a.Count && err == nil; {
		var batch []pubsub.Publication
		for ; sent < a.Count && len(batch) < 1000; sent++ {
			job := pubsub.Publication{Channel: durableName, Payload: newPayload(0, smallSize)}
			if a.Keys > 0 {
				job.Key = strconv.Itoa(sent % a.Keys)
			}
			batch = append(batch, job)
		}
		_, err = db.PublishBatch(ctx, batch)
	}
	if err != nil {
		return nil, err
	}
	var worked atomic.Int64
	serving, stop := context.WithCancel(ctx)
	defer stop()
	f, err := p.bursts(1, func() error {
		return jobs.Serve(serving, func(context.Context, pubsub.Delivery) error {
			if worked.Add(1) == int64(a.Count) {
				stop()
			}
			return nil
		}, pubsub.WithConcurrency(a.Concurrency))
	})
	if err != nil {
		return nil, err
	}
	info, err := jobs.Info(ctx)
	if err != nil {
		return nil, err
	}
	return f, expect("jobs acknowledged", int(info.Acked), a.Count)
})

func riverJobs(a jobsArgs, synchronous string) func(*trial) (figures, error) {
	return func(t *trial) (figures, error) {
		count := t.scaled(a.Count)
		cmd := exec.Command(t.riverProgram(), filepath.Join(t.dir, "river.db"), strconv.Itoa(count), strconv.Itoa(a.Concurrency), synchronous)
		return t.timeJobs(t.newProcess("river").start(cmd), count)
	}
}

func (s *suite) riverProgram() string { return filepath.Join(s.scratch, "river") }

// buildRiver builds River's party, unless that has been done. The first build compiles SQLite, which
// takes minutes.
func (s *suite) buildRiver(ctx context.Context) error {
	if _, err := os.Stat(s.riverProgram()); err == nil {
		return nil
	}
	peers, err := exec.CommandContext(ctx, "go", "list", "-m", "-f", "{{.Dir}}", "github.com/rlitego/rlite-go/internal/peers").CombinedOutput()
	if err != nil {
		return fmt.Errorf("find the source of River's party: %w\n%s", err, peers)
	}
	build := exec.CommandContext(ctx, "go", "build", "-o", s.riverProgram(), ".")
	build.Dir = filepath.Join(strings.TrimSpace(string(peers)), "river")
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("build River's party, which needs gcc: %w\n%s", err, out)
	}
	return nil
}
