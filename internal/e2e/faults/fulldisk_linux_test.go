//go:build privileged

package faults

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/priority"
	"github.com/rlitego/rlite-go/rlite/queue"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

var fileSystems = []string{"tmpfs", "ext4"}

// onSmallDisk runs the calling test again, in a mount namespace of its own. There it
// returns a path on a new file system of so many MiB; in the first run it returns "".
func onSmallDisk(t *testing.T, kind string, mebibytes int) string {
	const variable = "RLITE_TEST_MOUNT"
	run := func(cmd *exec.Cmd) string {
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", cmd.Args[0], err, out)
		}
		return string(out)
	}
	dir := os.Getenv(variable)
	switch {
	case dir == "":
		only := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
		cmd := exec.Command(dbtest.Must(os.Executable()), "-test.v", "-test.timeout=3m", "-test.run="+only)
		cmd.Env = append(os.Environ(), variable+"="+t.TempDir())
		cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS} // Go makes all mounts private
		if out := run(cmd); !strings.Contains(out, "--- PASS: "+t.Name()+" ") {
			t.Fatalf("in the namespace:\n%s", out)
		}
		return ""
	case kind == "tmpfs":
		dbtest.OK(syscall.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprintf("size=%dm", mebibytes)))
	default: // the loop device goes with the namespace
		image := filepath.Join(dir, "image")
		run(exec.Command("mkfs.ext4", "-q", "-b", "4096", "-m", "0", image, fmt.Sprint(mebibytes, "M")))
		run(exec.Command("mount", "-o", "loop", image, dir))
	}
	dir = filepath.Join(dir, "data")
	dbtest.OK(os.Mkdir(dir, 0o700))
	return filepath.Join(dir, "test.db")
}

// A ballast is another program's file, which takes every free block of the disk.
type ballast struct {
	mu   sync.Mutex // guards size
	file *os.File
	size int64
}

func newBallast(path string) *ballast {
	return &ballast{file: dbtest.Must(os.Create(filepath.Dir(path) + ".ballast"))}
}

func (b *ballast) fill() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for size := min(boltfile.DiskFree(b.file.Name())/pageSize*pageSize, 1<<20) + pageSize; size >= pageSize; {
		switch err := syscall.Fallocate(int(b.file.Fd()), 0, b.size, size); {
		case err == nil:
			b.size += size
		case errors.Is(err, syscall.ENOSPC):
			size = size / 2 / pageSize * pageSize
		case !errors.Is(err, syscall.EINTR):
			panic(err)
		}
	}
}

// keepFull fills the disk now, and again at every step of this process that follows a release
// of disk blocks or comes before a use of new ones.
func (b *ballast) keepFull() {
	b.fill()
	failpoint.Set(func(step string) error {
		if slices.Contains([]string{"open.entered", "recover.folded", "open.joined", "checkpoint.begun", "bolt.commit", "checkpoint.folded", "close.folded"}, step) {
			b.fill()
		}
		return nil
	})
}

func (b *ballast) makeRoom() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.size = 0
	dbtest.OK(errors.Join(b.file.Truncate(0), b.file.Sync()))
}

// command runs fn as a program would that opens the database for one task.
func command(t *testing.T, path, what string, fn func(context.Context, session) error) {
	t.Helper()
	db, err := openSession(path)
	if err == nil {
		err = errors.Join(fn(t.Context(), db), db.Close())
	}
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
}

// hoarder adds to a backlog until it has args[2] items or the disk is full. It says how many
// were acknowledged, and closes the database when its input ends. With args[3] "true" its disk is
// as slow as can be: a checkpoint begins only once the adding has come to a halt.
var hoarder = testproc.NewRole("hoarder", func(args []string) error {
	db, err := openSession(args[0])
	if err != nil {
		return err
	}
	count, most := 0, dbtest.Must(strconv.Atoi(args[2]))
	var moved atomic.Bool
	if args[3] == "true" {
		failpoint.Set(func(step string) error {
			for step == "checkpoint.begun" && moved.Swap(false) {
				time.Sleep(50 * time.Millisecond)
			}
			return nil
		})
	}
	for count < most && err == nil {
		if err = backlogs[args[1]].add(background, db, count); err == nil {
			count++
			moved.Store(true)
		}
	}
	if err != nil && !errors.Is(err, syscall.ENOSPC) {
		return err
	}
	fmt.Println(count)
	testproc.Hear()
	return db.Close()
})

// The backlog is made by a process that meets the end of the disk or does not, and closes or
// is killed, or whose checkpoints lag. From then on another program takes every block that
// becomes free.
func TestPrivilegedFullDiskCanBeEmptied(t *testing.T) {
	for _, kind := range fileSystems {
		for name, b := range backlogs {
			for _, past := range []string{"full,closed", "full,killed", "full,lagging", "roomy,closed", "roomy,killed"} {
				for _, way := range []string{"consume", "purge"} {
					t.Run(strings.Join([]string{kind, name, past, way}, "/"), func(t *testing.T) {
						t.Parallel()
						if path := onSmallDisk(t, kind, b.diskMiB); path != "" {
							emptyFullDisk(t, path, name, past, way == "purge")
						}
					})
				}
			}
		}
	}
}

// A disk of this size fills while most of the queue is still in the journal, so the reserve has
// to allow for data that the file does not have yet.
func TestPrivilegedFullDiskBeforeCheckpoints(t *testing.T) {
	if path := onSmallDisk(t, "ext4", 18); path != "" {
		emptyFullDisk(t, path, "priority", "full,lagging", false)
	}
}

func emptyFullDisk(t *testing.T, path, name, past string, purge bool) {
	b, other, most := backlogs[name], newBallast(path), 1<<30
	if strings.HasPrefix(past, "roomy") {
		most = b.some
	}
	command(t, path, "create", b.create)
	child := hoarder.Start(t, path, name, fmt.Sprint(most), fmt.Sprint(strings.HasSuffix(past, "lagging")))
	count := dbtest.Must(strconv.Atoi(child.Line()))
	if count < b.some {
		t.Fatalf("the disk took only %d items", count)
	}
	if strings.HasSuffix(past, "killed") {
		child.Kill()
	} else {
		child.Finish()
	}
	other.keepFull()
	step := func(what string, fn func(context.Context, session) error) {
		t.Helper()
		other.fill()
		command(t, path, fmt.Sprintf("%s, of %d items", what, count), fn)
	}
	wantLen := func(want int) {
		t.Helper()
		step("inspect", func(ctx context.Context, db session) error {
			n, err := b.length(ctx, db)
			if err == nil && n != want {
				err = fmt.Errorf("there are %d items, want %d", n, want)
			}
			_, infoErr := db.Info(ctx)
			return errors.Join(err, infoErr, db.Check(ctx, nil))
		})
	}
	wantLen(count)
	step("consume some", func(ctx context.Context, db session) error { return b.consume(ctx, db, 0, 10) })
	if purge {
		step("purge", b.purge)
	} else {
		step("consume all", func(ctx context.Context, db session) error { return b.consume(ctx, db, 10, count) })
	}
	wantLen(0)
	step("add again", func(ctx context.Context, db session) (err error) {
		for n := 0; n < b.some/4 && err == nil; n++ {
			err = b.add(ctx, db, n)
		}
		return err
	})
	wantLen(b.some / 4)
}

// A consumer that fails at every item, or finishes none, makes the data grow. It may be refused, but
// must leave room to delete.
func TestPrivilegedFullDiskAfterFailingConsumer(t *testing.T) {
	failAll := func(fail func(context.Context, pubsub.Delivery) error) func(context.Context, session) error {
		return func(ctx context.Context, db session) error {
			m, err := db.Durable("jobs").Join(ctx)
			if err != nil {
				return err
			}
			for err == nil {
				var d pubsub.Delivery
				if d, err = m.TryReceive(ctx); err == nil {
					err = fail(ctx, d)
				}
			}
			return errors.Join(err, m.Close())
		}
	}
	park := failAll(func(ctx context.Context, d pubsub.Delivery) error { return d.Park(ctx, syscall.ENOSPC) })
	delay := failAll(func(ctx context.Context, d pubsub.Delivery) error { return d.NakAfter(ctx, time.Hour) })
	for name, c := range map[string]struct {
		backlog string
		consume func(context.Context, session) error
	}{
		"park": {"durable", park}, "delay": {"durable", delay},
		"reserve items": {"queue", func(ctx context.Context, db session) (err error) {
			for err == nil {
				_, err = db.Queue("q").TryReserve(ctx, 1)
			}
			return err
		}},
		"hold locks": {"queue", func(ctx context.Context, db session) (err error) {
			for n := 0; err == nil; n++ {
				_, err = db.Mutex(fmt.Sprintf("%0200d", n)).Acquire(ctx)
			}
			return err
		}},
		"reserve priorities": {"priority", func(ctx context.Context, db session) (err error) {
			for err == nil {
				_, err = db.PriorityQueue("p").TryReserve(ctx)
			}
			return err
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := backlogs[c.backlog]
			path := onSmallDisk(t, "ext4", b.diskMiB)
			if path == "" {
				return
			}
			other := newBallast(path)
			command(t, path, "create", b.create)
			child := hoarder.Start(t, path, c.backlog, fmt.Sprint(1<<30), "false")
			child.Line()
			child.Finish()
			other.keepFull()
			command(t, path, "consume", func(ctx context.Context, db session) error {
				err := c.consume(ctx, db)
				if slices.ContainsFunc([]error{syscall.ENOSPC, pubsub.ErrNoMessage, queue.ErrEmpty, priority.ErrEmpty}, func(end error) bool { return errors.Is(err, end) }) {
					return db.Checkpoint(ctx)
				}
				return err
			})
			command(t, path, "purge", b.purge)
			command(t, path, "add again", func(ctx context.Context, db session) error {
				return errors.Join(db.Check(ctx, nil), b.add(ctx, db, 0))
			})
		})
	}
}

// Small responses can be sent on a full disk, so workers are refused while too many are unread.
func TestPrivilegedFullDiskWithUnreadResponses(t *testing.T) {
	path := onSmallDisk(t, "ext4", 20)
	if path == "" {
		return
	}
	ctx, other, db := t.Context(), newBallast(path), dbtest.Open(t, path, rlite.WithBusyTimeout(testproc.Patience))
	endpoint, calls := db.Endpoint("e"), make([]*rpc.Call, 3000)
	for i := range calls {
		calls[i] = dbtest.Must(endpoint.Send(ctx, rpc.Message{}, rpc.WithPickupTimeout(time.Hour)))
	}
	other.keepFull()
	refusals := 0
	for answered, read := 0, 0; read < len(calls); {
		for ; answered < len(calls); answered++ {
			request, err := endpoint.Collect(ctx)
			if err != nil && answered > read {
				dbtest.WantError(t, err, syscall.ENOSPC)
				refusals++
				break
			}
			dbtest.OK(dbtest.Must(request, err).Respond(ctx, rpc.Message{Payload: make([]byte, 4000)}))
		}
		dbtest.OK(db.Checkpoint(ctx))
		for ; read < answered; read++ {
			dbtest.Must(calls[read].Wait(ctx))
		}
	}
	if refusals == 0 {
		t.Error("the reserve took all responses")
	}
}

// What is under way when the disk fills can be finished, in every system.
func TestPrivilegedFullDiskInUse(t *testing.T) {
	for _, kind := range fileSystems {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			if path := onSmallDisk(t, kind, 48); path != "" {
				finishOnFullDisk(t, path)
			}
		})
	}
}

func finishOnFullDisk(t *testing.T, path string) {
	ctx, other, db := t.Context(), newBallast(path), dbtest.Open(t, path, rlite.WithBusyTimeout(testproc.Patience))
	payload := make([]byte, 1<<20)
	sub, jobs := dbtest.Must(db.Subscribe(ctx, "news")), db.Durable("jobs")
	dbtest.OK(errors.Join(jobs.Create(ctx, pubsub.WithChannels("news"), pubsub.WithMaxAttempts(1)), db.Semaphore("s").Create(ctx, 2)))
	dbtest.OK(errors.Join(db.Queue("q").Create(ctx, 0), db.Queue("filler").Create(ctx, 0)))
	held := dbtest.Must(db.Mutex("m").Acquire(ctx))
	call, abandoned := dbtest.Must(db.Endpoint("e").Send(ctx, rpc.Message{Payload: payload})), dbtest.Must(db.Endpoint("f").Send(ctx, rpc.Message{Payload: payload}))
	dbtest.Must(db.PriorityQueue("p").Update(ctx, 1, 1))
	for range 4 {
		dbtest.Must(db.Publish(ctx, "news", payload))
		dbtest.OK(db.Queue("q").Put(ctx, payload))
	}
	keyed := dbtest.Must(db.Durable("keyed").Join(ctx, pubsub.WithChannels("keyed")))
	const sameKey = 5000
	dbtest.Must(db.PublishBatch(ctx, slices.Repeat([]pubsub.Publication{{Channel: "keyed", Key: "k", Payload: payload[:1000]}}, sameKey)))
	other.keepFull()
	for _, size := range []int{1 << 20, 10 << 10, 100} {
		var err error
		for err == nil {
			err = db.Queue("filler").Put(ctx, payload[:size])
		}
		dbtest.WantError(t, err, syscall.ENOSPC)
	}
	_, err := db.Publish(ctx, "news", payload)
	dbtest.WantError(t, err, syscall.ENOSPC)

	dbtest.Must(db.Info(ctx))
	dbtest.OK(errors.Join(held.Release(ctx), dbtest.Must(db.Semaphore("s").Acquire(ctx)).Release(ctx), db.Semaphore("s").Delete(ctx)))
	dbtest.OK(dbtest.Must(db.PriorityQueue("p").Reserve(ctx)).Release(ctx))
	dbtest.OK(dbtest.Must(db.PriorityQueue("p").Reserve(ctx)).Confirm(ctx))
	dbtest.OK(dbtest.Must(db.Queue("q").Reserve(ctx, 4)).Release(ctx))
	first := dbtest.Must(keyed.Receive(ctx))
	_, err = keyed.TryReceive(ctx) // there is no room to set the others aside
	dbtest.WantError(t, err, pubsub.ErrNoMessage)
	dbtest.OK(first.Ack(ctx))
	for range sameKey - 1 {
		dbtest.OK(keyed.Ack(ctx, dbtest.Must(keyed.ReceiveBatch(ctx, 10))...))
	}
	member := dbtest.Must(jobs.Join(ctx))
	dbtest.OK(dbtest.Must(member.Receive(ctx)).Nak(ctx))
	for _, err := range jobs.Parked(ctx) {
		dbtest.OK(err)
	}
	dbtest.Must(jobs.Retry(ctx))
	dbtest.OK(dbtest.Must(db.Endpoint("e").Collect(ctx)).Respond(ctx, rpc.Message{Payload: []byte("done")}))
	dbtest.Must(call.Wait(ctx))
	abandoned.Cancel()
	for range 4 {
		d := dbtest.Must(member.Receive(ctx))
		if len(d.Payload) != len(payload) || len(dbtest.Must(sub.Receive(ctx)).Payload) != len(payload) || len(dbtest.Must(db.Queue("q").Get(ctx))) != len(payload) {
			t.Fatal("a payload is not whole")
		}
		dbtest.OK(d.Ack(ctx))
	}
	dbtest.OK(errors.Join(member.Close(), sub.Close(), jobs.Delete(ctx), db.Queue("filler").Delete(ctx), db.Queue("q").Put(ctx, payload)))
}
