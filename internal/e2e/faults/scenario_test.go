package faults

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

var background = context.Background()

// A scenario is one process doing each operation once, in stages. It writes the same notes
// as the pub/sub and commit log workloads. A stage that has failed may be tried again.
type scenario struct {
	*actor
	store *store.Store
	sub   *pubsub.Subscriber
	woke  atomic.Bool
	// injects says that this scenario makes some of its checkpoints fail, with failure
	// while that is not 0.
	injects bool
	failure atomic.Uintptr
}

type stage struct {
	name string
	run  func() error
}

func (tr *scenario) stages() []stage {
	return []stage{
		{"open", func() (err error) {
			tr.db, err = rlite.Open(tr.Path, tr.options()...)
			return err
		}},
		{"join", func() (err error) {
			tr.store, err = openStore(tr.Path, tr.SyncAlways)
			return err
		}},
		{"subscribe", func() (err error) {
			if tr.sub, err = tr.db.Subscribe(background, "news"); err == nil {
				tr.note("subscribed")
			}
			return err
		}},
		{"publish", func() error { return tr.publishNews(background, 2, sized(100)) }},
		{"wake", tr.wake},
		{"enter", tr.enter},
		{"checkpoint", func() error { return tr.db.Checkpoint(background) }},
		{"overflow", func() error { // the second does not fit behind the first
			return errors.Join(tr.enter(), tr.publishNews(background, 1, sized(9000)), tr.publishNews(background, 1, sized(9000)))
		}},
		{"large", func() error { return tr.publishNews(background, 2, sized(smallJournal)) }},
		{"body", func() error { return tr.archive(background, tr.store, sized(2*smallJournal), true) }},
		{"tight", func() error { return tr.failCheckpoint(syscall.ENOSPC) }},
		{"resume", func() error { return tr.failCheckpoint(syscall.EIO) }},
		{"gc", func() error {
			_, err := tr.db.GC(background)
			return err
		}},
		{"backup", func() error {
			_ = os.Remove(tr.backupPath())
			return tr.writeDuring(func(p rlite.Progress) error { return tr.db.Backup(background, tr.backupPath(), p) })
		}},
		{"compact", func() error {
			return tr.writeDuring(func(p rlite.Progress) error { return tr.db.Compact(background, p) })
		}},
		{"move", tr.moveSegment},
		{"read", func() error { return errors.Join(tr.drainNews(tr.sub), tr.enter()) }},
		{"leave", once(func() error { return tr.store.Close() })},
		{"close", once(func() error { return tr.db.Close() })},
	}
}

// once wraps a stage so that it runs only once, even if it fails.
func once(fn func() error) func() error {
	var done sync.Once
	return func() (err error) {
		done.Do(func() { err = fn() })
		return err
	}
}

func (p part) backupPath() string { return filepath.Join(filepath.Dir(p.Record), "backup.db") }

func (tr *scenario) enter() error {
	n, id, err := enter(background, tr.store, tr.Life)
	if err == nil {
		tr.note("committed", n, id)
	}
	return err
}

// failCheckpoint has a checkpoint with both a removal and an addition meet errno, and then
// makes another.
func (tr *scenario) failCheckpoint(errno syscall.Errno) error {
	if !tr.injects {
		return nil
	}
	spare := func(change func(*store.Tx)) error {
		return tr.store.Update(background, func(tx *store.Tx) error {
			change(tx)
			return nil
		})
	}
	err := errors.Join(spare(func(tx *store.Tx) { tx.Put("spare", number(0), nil) }), tr.store.Checkpoint(background),
		spare(func(tx *store.Tx) { tx.Delete("spare", number(0)) }), tr.archive(background, tr.store, sized(100), false))
	if err != nil {
		return err
	}
	tr.failure.Store(uintptr(errno))
	err = tr.store.Checkpoint(background)
	if tr.failure.Store(0); !errors.Is(err, syscall.EIO) {
		return err
	}
	return tr.store.Checkpoint(background)
}

// writeDuring makes a commit and a checkpoint in the middle of a long operation.
func (tr *scenario) writeDuring(run func(rlite.Progress) error) error {
	var during error
	write := sync.OnceFunc(func() { during = errors.Join(tr.enter(), tr.store.Checkpoint(background)) })
	err := run(func(_, _ int64) { write() })
	return errors.Join(err, during)
}

// moveSegment makes a transaction that cannot grow where its segment is.
func (tr *scenario) moveSegment() error {
	if tr.NoMove {
		return nil
	}
	return errors.Join(tr.enter(), tr.store.Update(background, func(tx *store.Tx) error {
		tx.Put("spare", number(1), make([]byte, 600<<10))
		tx.Delete("spare", number(1))
		return nil
	}))
}

// wake publishes until that has woken another subscriber, if there is one.
func (tr *scenario) wake() error {
	counts, err := tr.db.NumSub(background, "news")
	for tr.woke.Store(false); err == nil && counts[0] > 1 && !tr.woke.Load(); time.Sleep(time.Millisecond) {
		err = tr.publishNews(background, 1, sized(10))
	}
	return err
}

// runScenario runs each stage through try, and calls at with "stage/step" at each step.
func runScenario(arg string, try func(stage) error, at func(place string)) error {
	tr := &scenario{actor: newActor(decodePart(arg)), injects: at != nil}
	var fault checkpointFault
	var current atomic.Pointer[string]
	failpoint.Set(func(step string) error {
		if at != nil {
			at(*current.Load() + "/" + step)
		}
		if step == "wake.done" {
			tr.woke.Store(true)
		}
		errno := syscall.Errno(tr.failure.Load())
		err := fault.at(step, errno != 0, errno)
		if err != nil {
			tr.failure.Store(0)
		}
		return err
	})
	for _, l := range tr.stages() {
		current.Store(&l.name)
		if err := try(l); err != nil {
			return fmt.Errorf("%s: %w", l.name, err)
		}
	}
	return nil
}

// scenarioChild runs a scenario, and prints each place ("stage/failpoint") when it first
// reaches it. At the place args[1] it then waits for a line.
var scenarioChild = testproc.NewRole("tourist", func(args []string) error {
	var seen sync.Map
	return runScenario(args[0], func(l stage) error { return l.run() }, func(place string) {
		if _, again := seen.LoadOrStore(place, true); !again {
			if fmt.Println(place); place == args[1] {
				testproc.Hear()
			}
		}
	})
})

// A fixture is a database that scenarios run against.
type fixture struct {
	t      *testing.T
	part   part // of the latest actor
	launch func(*exec.Cmd) *testproc.Child

	// The clients that addClients makes run in this process.
	publisher *actor
	leave     []func() error
}

func newFixture(t *testing.T) *fixture {
	s := &fixture{t: t, part: newPart(t, newPath(t))}
	s.launch = func(cmd *exec.Cmd) *testproc.Child { return testproc.Launch(t, cmd) }
	s.part.SyncAlways = true // which has the most steps
	return s
}

func (s *fixture) nextPart() part {
	s.part.Life++
	return s.part
}

// addClients adds a publisher, a subscriber that keeps up and one that reads only at the
// end.
func (s *fixture) addClients() *fixture {
	ctx, cancel := context.WithCancel(background)
	s.t.Cleanup(cancel)
	resident := func() *actor {
		a := newActor(s.nextPart())
		a.SyncAlways = false
		a.db = dbtest.Must(rlite.Open(a.Path, a.options()...))
		s.t.Cleanup(func() {
			a.db.Close()
			a.record.Close()
		})
		return a
	}
	s.publisher = resident()
	for _, keepsUp := range []bool{true, false} {
		a := resident()
		sub := dbtest.Must(a.db.Subscribe(ctx, "news"))
		a.note("subscribed")
		ended := make(chan error, 1)
		go func() {
			var err error
			for keepsUp && err == nil {
				err = a.takeNews(sub.Receive(ctx))
			}
			ended <- err
		}()
		s.leave = append(s.leave, func() error {
			cancel()
			if err := <-ended; err != nil && !errors.Is(err, context.Canceled) {
				return err
			}
			return errors.Join(a.drainNews(sub), a.db.Close())
		})
	}
	dbtest.OK(s.publish())
	return s
}

func (s *fixture) publish() error { return s.publisher.publishNews(background, 2, sized(50)) }

// visit starts a scenarioChild, and returns it once it waits at place. If it ends without
// coming there, the result is nil and the places that it did come to.
func (s *fixture) visit(place string) (*testproc.Child, []string) {
	child := s.launch(scenarioChild.Command(s.nextPart().encode(), place))
	defer time.AfterFunc(testproc.Patience, child.Kill).Stop()
	var places []string
	for line := range child.Lines() {
		if line == place {
			return child, nil
		}
		places = append(places, line)
	}
	child.Finish()
	return nil, places
}

// holdAt is visit for a place that the scenario must come to. It tries again after a miss,
// because any open handle may do the checkpoint that the scenario asks for.
func (s *fixture) holdAt(place string) *testproc.Child {
	s.t.Helper()
	child, places := s.visit(place)
	for try := 1; child == nil && try < 5; try++ {
		child, places = s.visit(place)
	}
	if child == nil {
		s.t.Fatalf("the scenario has no %s, only %q", place, places)
	}
	return child
}

// end verifies that nothing was lost, repeated or left behind.
func (s *fixture) end() {
	s.t.Helper()
	var err error
	if s.publisher != nil {
		err = s.publish()
		for _, leave := range s.leave {
			err = errors.Join(err, leave())
		}
		err = errors.Join(err, s.publisher.db.Close(), checkDeliveries(s.part.history()))
		wantFiles(s.t, s.part.Path, "test.db")
	}
	err = errors.Join(err, judge(s.part.Path, func(ctx context.Context, db *rlite.DB) error {
		if info, err := db.Info(ctx); err != nil || len(info.PubSub.Subscribers) > 0 {
			return errors.Join(err, fmt.Errorf("subscribers are left: %v", info.PubSub.Subscribers))
		}
		return checkCommitLog(ctx, db, s.part.history(), true)
	}))
	if _, statErr := os.Stat(s.part.backupPath()); statErr == nil { // whole, or not there at all
		err = errors.Join(err, judge(s.part.backupPath(), func(ctx context.Context, db *rlite.DB) error {
			return checkCommitLog(ctx, db, nil, false)
		}))
	}
	if err != nil {
		s.t.Fatal(err)
	}
	wantFiles(s.t, s.part.Path, "test.db")
}
