package faults

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
)

// A workload is what processes do to a database while it is being broken, and
// what must be true afterwards. Register one from a file of its own:
//
//	var _ = register(workload{name: "queue", roles: ..., afterKills: ..., afterPowerLoss: ...})
//
// pubsub_test.go and commitlog_test.go are examples.
type workload struct {
	name string

	// setup, if any, prepares the new database. What it does is never lost.
	setup func(ctx context.Context, db *rlite.DB) error

	// Each role is played by one process at a time, and by a new one whenever that
	// is killed or returns nil. An error fails the test. A role works while
	// a.more(), and notes what it is about to do and what was acknowledged. ctx ends
	// when more turns false, and its error may be returned.
	roles []func(ctx context.Context, a *actor) error

	// afterKills, if any, judges the database once all processes are gone. Some were
	// killed between a call and the note about it.
	afterKills func(ctx context.Context, db *rlite.DB, h history) error

	// afterPowerLoss, if any, judges a copy of the database as a power loss would
	// leave it, given the notes up to that moment. It must hold a prefix of the
	// commits; if synced is set the actors used SyncAlways, and it must hold every
	// acknowledged one.
	afterPowerLoss func(ctx context.Context, db *rlite.DB, h history, synced bool) error
}

var workloads = map[string]workload{}

func register(w workload) struct{} { //nolint:unparam // a result lets a declaration call it
	workloads[w.name] = w
	return struct{}{}
}

// smallJournal makes checkpoints frequent.
const smallJournal = 16 << 10

// A part is all that a process needs to know to play a role.
type part struct {
	Workload     string
	Role, Life   int
	Seed         uint64
	Path, Record string
	SyncAlways   bool
	NoMove       bool // a scenario leaves out the stage that makes the journal large
}

// An actor is one process in a role.
type actor struct {
	part // Life is its number, from 1, which no other process of the test has
	db   *rlite.DB
	rand *rand.Rand

	record    *os.File
	stopping  atomic.Bool
	published int // by publishNews
}

func newActor(p part) *actor {
	return &actor{
		part: p, rand: rand.New(rand.NewPCG(p.Seed, uint64(p.Life))),
		record: dbtest.Must(os.OpenFile(p.Record, os.O_WRONLY|os.O_APPEND, 0)),
	}
}

func newPart(t *testing.T, path string) part {
	p := part{Seed: *seed, Path: path, Record: filepath.Join(t.TempDir(), "record")}
	dbtest.OK(os.WriteFile(p.Record, nil, 0o600))
	return p
}

func (p part) encode() string { return string(dbtest.Must(json.Marshal(p))) }

func decodePart(arg string) (p part) {
	dbtest.OK(json.Unmarshal([]byte(arg), &p))
	return p
}

func (p part) history() history { return decodeHistory(dbtest.Must(os.ReadFile(p.Record))) }

// more reports whether the actor should go on.
func (a *actor) more() bool { return !a.stopping.Load() }

// note adds to the history. Once it returns, no kill can take the note back.
func (a *actor) note(what string, numbers ...int) {
	dbtest.Must(a.record.Write(note{life: a.Life, what: what, n: numbers}.encode()))
}

// options are those with which the actor's database is opened.
func (p part) options() []rlite.Option {
	mode := rlite.SyncPeriodic
	if p.SyncAlways {
		mode = rlite.SyncAlways
	}
	return []rlite.Option{
		rlite.WithJournalSize(smallJournal), rlite.WithSync(mode),
		rlite.WithBusyTimeout(testproc.Patience), rlite.WithLogger(quiet),
	}
}

// player says "ready" once the database is open, and stops when its input ends.
var player = testproc.NewRole("player", func(args []string) (err error) {
	a := newActor(decodePart(args[0]))
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		testproc.Hear()
		a.stopping.Store(true)
		cancel()
	}()
	if a.db, err = rlite.Open(a.Path, a.options()...); err != nil {
		return err
	}
	fmt.Println("ready")
	if err = workloads[a.Workload].roles[a.Role](ctx, a); errors.Is(err, context.Canceled) && !a.more() {
		err = nil
	}
	return errors.Join(err, a.db.Close())
})

// A processGroup keeps the processes that play a workload.
type processGroup struct {
	t       *testing.T
	w       workload
	part    part // of the latest process
	launch  func(*exec.Cmd) *testproc.Child
	players []*testproc.Child // by role; nil if there is none
	ready   []bool
}

func newProcessGroup(t *testing.T, w workload, syncAlways bool) *processGroup {
	tr := &processGroup{
		t: t, w: w, players: make([]*testproc.Child, len(w.roles)), ready: make([]bool, len(w.roles)),
		launch: func(cmd *exec.Cmd) *testproc.Child { return testproc.Launch(t, cmd) },
		part:   newPart(t, newPath(t)),
	}
	tr.part.Workload, tr.part.SyncAlways = w.name, syncAlways
	if w.setup != nil {
		if err := judge(tr.part.Path, w.setup); err != nil {
			t.Fatal(err)
		}
	}
	return tr
}

func newPath(t *testing.T) string {
	return filepath.Join(dbtest.Must(filepath.EvalSymlinks(t.TempDir())), "test.db")
}

// fill starts a process for each role that has none.
func (tr *processGroup) fill() {
	for role, child := range tr.players {
		if child != nil {
			tr.listen(role, false)
		}
		if tr.players[role] == nil {
			tr.part.Role, tr.part.Life = role, tr.part.Life+1
			tr.players[role] = tr.launch(player.Command(tr.part.encode()))
			tr.ready[role] = false
		}
	}
}

// listen notices that a process is ready or has ended. With wait it waits for one
// of the two.
func (tr *processGroup) listen(role int, wait bool) {
	child := tr.players[role]
	if wait && !tr.ready[role] {
		child.Expect("ready")
		tr.ready[role] = true
	}
	for {
		select {
		case _, open := <-child.Lines():
			if tr.ready[role] = true; !open {
				child.Finish()
				tr.players[role] = nil
				return
			}
		default:
			return
		}
	}
}

// kill reports whether the role had a process, and the signal ended it.
func (tr *processGroup) kill(role int) bool {
	child := tr.players[role]
	if child == nil {
		return false
	}
	tr.players[role] = nil
	if child.Kill(); child.Cmd.ProcessState.Exited() {
		child.Finish()
		return false
	}
	return true
}

func (tr *processGroup) killAll() (killed int) {
	for _, child := range tr.players { // at once, so that none cleans up after another
		if child != nil {
			_ = child.Cmd.Process.Kill()
		}
	}
	for role := range tr.players {
		if tr.kill(role) {
			killed++
		}
	}
	return killed
}

// finish asks all processes to stop, and waits until they have closed the database.
func (tr *processGroup) finish() {
	ends := make(chan error)
	running := slices.DeleteFunc(slices.Clone(tr.players), func(c *testproc.Child) bool { return c == nil })
	for _, child := range running {
		go func() { ends <- child.Wait() }()
	}
	var err error
	for range running {
		err = errors.Join(err, <-ends)
	}
	if clear(tr.players); err != nil {
		tr.t.Fatalf("a process that was asked to stop: %v", err)
	}
}

func (tr *processGroup) history() history { return tr.part.history() }

// judge opens the database and runs fn, with Check before and after.
func judge(path string, fn func(context.Context, *rlite.DB) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), testproc.Patience)
	defer cancel()
	db, err := rlite.Open(path, part{}.options()...)
	if err != nil {
		return err
	}
	if err = db.Check(ctx, nil); err == nil {
		err = errors.Join(fn(ctx, db), db.Check(ctx, nil))
	}
	return errors.Join(err, db.Close())
}
