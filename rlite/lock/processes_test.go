package lock_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
)

// holder acquires the semaphore "s". On request, it tethers the lock to a child that reads
// its standard input to the end.
var holder = testproc.NewRole("holder", func(args []string) error {
	ctx := context.Background()
	held := dbtest.Must(dbtest.Must(rlite.Open(args[0])).Semaphore("s").Acquire(ctx))
	fmt.Println("held", held.Verify(ctx))
	if testproc.Hear() == "tether" {
		child := exec.Command("cat", args[0]+".fifo")
		child.ExtraFiles = []*os.File{dbtest.Must(held.Tether(ctx))}
		dbtest.OK(child.Start())
		testproc.Hear()
	}
	return held.Release(ctx)
})

func newSemaphore(t testing.TB, slots int) (*rlite.DB, *lock.Semaphore) {
	db := dbtest.New(t)
	dbtest.OK(db.Semaphore("s").Create(t.Context(), slots))
	return db, db.Semaphore("s")
}

func startHolder(t testing.TB, db *rlite.DB) *testproc.Child {
	child := holder.Start(t, db.Path())
	child.Expect("held <nil>")
	return child
}

func awaitWaiters(t testing.TB, s *lock.Semaphore, n int) {
	testproc.Eventually(t, "the line has formed", func() bool { return len(dbtest.Must(s.Info(t.Context())).Waiters) == n })
}

func startWaiter(t testing.TB, db *rlite.DB, place int) *testproc.Child {
	child := holder.Start(t, db.Path())
	awaitWaiters(t, db.Semaphore("s"), place)
	return child
}

func wantTaken(t *testing.T, s *lock.Semaphore) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 150*time.Millisecond)
	defer cancel()
	_, err := s.Acquire(ctx)
	dbtest.WantError(t, err, context.DeadlineExceeded)
}

func TestSlotsOfTheDeadPassDownTheLine(t *testing.T) {
	t.Parallel()
	db, _ := newSemaphore(t, 1)
	first := startHolder(t, db)
	second, third, fourth, fifth := startWaiter(t, db, 1), startWaiter(t, db, 2), startWaiter(t, db, 3), startWaiter(t, db, 4)
	first.Say("release") // and the next holder dies without the others having woken
	second.Expect("held <nil>")
	third.Kill()
	second.Kill()
	fourth.Expect("held <nil>")
	fourth.Kill()
	fifth.Expect("held <nil>")
}

// transientHolder acquires the transient semaphore "t" of two slots, and waits to be killed.
var transientHolder = testproc.NewRole("transient holder", func(args []string) error {
	held := dbtest.Must(dbtest.Must(rlite.Open(args[0])).TransientSemaphore("t", 2).Acquire(context.Background()))
	fmt.Println("held", held.Slot())
	testproc.Hear()
	return nil
})

func TestTransientSemaphoreGoesWithItsLastKilledUser(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t), dbtest.Context(t)
	var users []*testproc.Child
	for n := 1; n <= 5; n++ { // two holders and three waiters
		users = append(users, transientHolder.Start(t, db.Path()))
		testproc.Eventually(t, "the child holds or waits", func() bool {
			info := dbtest.Must(db.TransientSemaphore("t", 2).Info(ctx))
			return len(info.Holders)+len(info.Waiters) == n
		})
	}
	users[2].Kill()
	users[1].Kill()
	users[3].Expect("held 1")
	larger := db.TransientSemaphore("t", 3)
	_, err := larger.TryAcquire(ctx)
	dbtest.WantError(t, err, lock.ErrMismatch)

	for _, i := range []int{4, 3, 0} { // the waiter first, so that nobody cleans up after the holders
		users[i].Kill()
	}
	for range 3 {
		_, err := larger.TryAcquire(ctx)
		dbtest.WantError(t, err, nil)
	}
	if left := dbtest.Must(db.Locks(ctx)); len(left) != 1 || left[0].Slots != 3 || len(left[0].Holders) != 3 || len(left[0].Waiters) != 0 {
		t.Errorf("the locks are %+v", left)
	}
}

func TestStoppedHolderKeepsItsSlot(t *testing.T) {
	t.Parallel()
	db, s := newSemaphore(t, 1)
	ctx, child := dbtest.Context(t), startHolder(t, db)
	dbtest.Stop(child, db)
	dbtest.Must(db.GC(ctx))
	wantTaken(t, s)
	dbtest.OK(s.Delete(ctx))
	go child.Kill()
	dbtest.WantError(t, s.Drain(ctx), nil)
}

func TestWaiterKeepsItsPlaceWhenItsSlotIsRemovedUnseen(t *testing.T) {
	t.Parallel()
	db, s := newSemaphore(t, 0)
	ctx, first, _ := dbtest.Context(t), startWaiter(t, db, 1), startWaiter(t, db, 2)
	dbtest.Stop(first, db)
	dbtest.OK(s.Resize(ctx, 1))
	dbtest.OK(s.Resize(ctx, 0))
	first.Continue()
	awaitWaiters(t, s, 2)
	dbtest.OK(s.Resize(ctx, 1))
	first.Expect("held <nil>")
}

func TestTetherOutlivesItsHolder(t *testing.T) {
	t.Parallel()
	for _, killed := range []bool{true, false} {
		db, s := newSemaphore(t, 1)
		dbtest.OK(syscall.Mkfifo(db.Path()+".fifo", 0o600))
		parent := startHolder(t, db)
		parent.Say("tether")
		childInput := dbtest.Must(os.OpenFile(db.Path()+".fifo", os.O_WRONLY, 0))
		defer childInput.Close()
		if killed {
			parent.Kill()
			wantTaken(t, s)
			go func() {
				awaitWaiters(t, s, 1)
				childInput.Close()
			}()
		} else {
			parent.Finish()
		}
		_, err := s.Acquire(dbtest.Context(t))
		dbtest.WantError(t, err, nil)
	}
}

// contender takes slots for ever, and often gives up waiting. It appends a line to a
// log on entering a slot and another on leaving it.
var contender = testproc.NewRole("contender", func(args []string) error {
	db := dbtest.Must(rlite.Open(args[0]))
	log := dbtest.Must(os.OpenFile(args[0]+".log", os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600))
	entered := sync.OnceFunc(func() { fmt.Println("entered") })
	for worker := range uint64(3) {
		go func() {
			random := rand.New(rand.NewPCG(dbtest.Must(strconv.ParseUint(args[1], 10, 64)), worker))
			name, acquire := "s", db.Semaphore("s").Acquire
			if worker == 0 {
				name, acquire = "m", db.Mutex("m").Acquire
			}
			for {
				ctx, cancel := context.WithTimeout(context.Background(), time.Microsecond<<random.IntN(17))
				held, err := acquire(ctx)
				if err == nil {
					fmt.Fprintf(log, "\nin %s%d %d .", name, held.Slot(), held.Token())
					entered()
					time.Sleep(time.Duration(random.IntN(2)) * time.Millisecond)
					fmt.Fprintf(log, "\nout %s%d %d .", name, held.Slot(), held.Token())
					if err := held.Release(ctx); !errors.Is(err, rlite.ErrBusy) {
						dbtest.OK(err)
					}
				} else if !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, lock.ErrNotFound) {
					panic(err)
				}
				cancel()
			}
		}()
	}
	testproc.Hear()
	return nil
})

func TestExclusionUnderKillsResizesAndCancellations(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t, rlite.WithJournalSize(64<<10)), dbtest.Context(t)
	s, random := db.Semaphore("s"), rand.New(rand.NewPCG(8, 1))
	dbtest.OK(s.Create(ctx, 2))
	var children []*testproc.Child
	for round := range 40 {
		if len(children) == 4 {
			i := random.IntN(len(children))
			children[i].Kill()
			if state := children[i].Cmd.ProcessState; state.Exited() {
				t.Fatalf("a contender ended by itself: %v", state)
			}
			children = slices.Delete(children, i, i+1)
		}
		child := contender.Start(t, db.Path(), strconv.Itoa(round))
		child.Expect("entered")
		children = append(children, child)
		for range 10 {
			if random.IntN(4) == 0 {
				dbtest.OK(errors.Join(s.Delete(ctx), s.Create(ctx, 1+random.IntN(3))))
			} else {
				dbtest.OK(s.Resize(ctx, random.IntN(4)))
			}
			time.Sleep(time.Duration(random.IntN(2000)) * time.Microsecond)
		}
	}
	for _, child := range children {
		child.Kill()
	}
	dbtest.OK(s.Delete(ctx))
	if left := dbtest.Must(db.Locks(ctx)); len(left) != 0 {
		t.Errorf("left: %+v", left)
	}

	// A holder that leaves after another has entered its slot was not alone in it.
	latest := map[string]uint64{}
	for line := range strings.Lines(string(dbtest.Must(os.ReadFile(db.Path() + ".log")))) {
		var move, slot string
		var token uint64
		if _, err := fmt.Sscanf(line, "%s %s %d .", &move, &slot, &token); err != nil {
			continue // cut short by a kill
		}
		if move == "in" && token <= latest[slot] || move == "out" && token != latest[slot] {
			t.Fatalf("%q follows the entry of token %d", line, latest[slot])
		}
		latest[slot] = token
	}
	if latest["m0"] == 0 || latest["s0"] == 0 || latest["s1"] == 0 {
		t.Errorf("some slots were never held: %v", latest)
	}
}

// BenchmarkTakeover times a slot's way from a killed holder to a sleeping waiter.
func BenchmarkTakeover(b *testing.B) {
	db, s := newSemaphore(b, 1)
	var total, worst time.Duration
	for i := 0; b.Loop(); i++ {
		child, killed := startHolder(b, db), make(chan time.Time, 1)
		time.AfterFunc(time.Duration(5+i*7%40)*time.Millisecond, func() {
			killed <- time.Now()
			child.Kill()
		})
		held := dbtest.Must(s.Acquire(b.Context()))
		took := time.Since(<-killed)
		total, worst = total+took, max(worst, took)
		dbtest.OK(held.Release(b.Context()))
	}
	b.ReportMetric(float64(total)/float64(b.N), "ns/op")
	b.ReportMetric(worst.Seconds()*1000, "worst-ms")
}
