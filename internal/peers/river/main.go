// River is the benchmark's party for River on SQLite. It is a module of its own, so that nothing
// else has to download River or compile SQLite.
//
//	river PATH JOBS WORKERS SYNCHRONOUS
//
// It inserts jobs that do nothing, and times their completion. It reports to the benchmark as
// cmd/bench/party.go describes.
package main

import (
	"context"
	"database/sql"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	_ "github.com/mattn/go-sqlite3"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riversqlite"
	"github.com/riverqueue/river/rivermigrate"
)

// jobArgs take 64 bytes as JSON.
type jobArgs struct {
	Payload string `json:"payload"`
}

func (jobArgs) Kind() string { return "nothing" }

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func main() {
	if len(os.Args) != 5 {
		log.Fatal("usage: river PATH JOBS WORKERS SYNCHRONOUS")
	}
	ctx, jobs, concurrency := context.Background(), must(strconv.Atoi(os.Args[2])), must(strconv.Atoi(os.Args[3]))
	db := must(sql.Open("sqlite3", "file:"+os.Args[1]+"?_journal_mode=WAL&_txlock=immediate&_cache_size=-65536&_stmt_cache_size=64&_synchronous="+os.Args[4]))
	db.SetMaxOpenConns(1) // as River's driver advises
	driver, logger := riversqlite.New(db), slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError}))
	must(must(rivermigrate.New(driver, &rivermigrate.Config{Logger: logger})).Migrate(ctx, rivermigrate.DirectionUp, nil))

	var worked atomic.Int64
	last, workers := make(chan struct{}), river.NewWorkers()
	river.AddWorker(workers, river.WorkFunc(func(context.Context, *river.Job[jobArgs]) error {
		if worked.Add(1) == int64(jobs) {
			close(last)
		}
		return nil
	}))
	client := must(river.NewClient(driver, &river.Config{
		FetchCooldown: river.FetchCooldownMin, FetchPollInterval: river.FetchPollIntervalMin,
		Queues: map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: concurrency}}, Workers: workers, Logger: logger,
	}))
	for inserted := 0; inserted < jobs; {
		var batch []river.InsertManyParams
		for ; inserted < jobs && len(batch) < 1000; inserted++ {
			batch = append(batch, river.InsertManyParams{Args: jobArgs{fmt.Sprintf("%050d", inserted)}})
		}
		must(client.InsertMany(ctx, batch))
	}

	fmt.Println(`{"Kind":"ready"}`)
	must(os.Stdin.Read(make([]byte, 1)))
	start := time.Now()
	check(client.Start(ctx))
	<-last
	for running := true; running; time.Sleep(time.Millisecond) { // completions are written in batches
		check(db.QueryRowContext(ctx, "SELECT EXISTS (SELECT 1 FROM river_job WHERE state = 'running')").Scan(&running))
	}
	seconds := time.Since(start).Seconds()
	check(client.Stop(ctx))

	var completed int
	if check(db.QueryRowContext(ctx, "SELECT count(*) FROM river_job WHERE state = 'completed'").Scan(&completed)); completed != jobs {
		log.Fatalf("%d of %d jobs are completed", completed, jobs)
	}
	fmt.Printf(`{"Kind":"done","Figures":{"start":0,"end":%f}}`+"\n", seconds)
	must(io.Copy(io.Discard, os.Stdin))
	check(db.Close())
}
