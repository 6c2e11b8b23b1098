package faults

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
)

var cuts = flag.Int("cuts", 30, "how many power losses each workload suffers in each sync mode")

// An outage is a power loss at one moment.
type outage struct {
	image  image
	record []byte
	before string // the call that was about to be made
}

// A machine runs processes on a disk, and works out what power losses would leave.
type machine struct {
	mu      sync.Mutex // guards all fields, and is held while a call waits
	disk    *disk
	random  *rand.Rand
	record  string
	wanted  int // more outages
	outages []outage
	calls   map[string]int // since the last restart
}

func (m *machine) decide(c *call) verdict {
	m.mu.Lock()
	defer m.mu.Unlock()
	kind := c.name()
	if target, err := os.Readlink(c.file()); err == nil && c.name() != "msync" {
		kind += " " + filepath.Base(target)
	}
	// The rarer a call has been, the likelier a cut, so that each kind has its turn.
	m.calls[kind]++
	if m.wanted > 0 && m.random.IntN(3+min(m.calls[kind], 20)) == 0 {
		record, written := notesDuring(m.record, m.disk.observe), []float64{0, 0.5, 0.5, 0.9, 1}[m.random.IntN(5)]
		m.outages = append(m.outages, outage{m.disk.cut(m.random, written), record, kind})
		m.wanted--
	} else if c.name() != "pwrite" { // bbolt writes no page twice between syncs
		m.disk.observe()
	}
	if !c.isSync() {
		return proceed
	}
	m.disk.sync(c)
	return pretend
}

// notesDuring repeats observe until no note is added meanwhile, and returns the notes.
// Other processes commit through their mappings until they need a call, and earlier
// notes would lack the intent of what observe saw, while later ones would acknowledge
// what it did not see.
func notesDuring(path string, observe func()) []byte {
	for {
		record := dbtest.Must(os.ReadFile(path))
		if observe(); dbtest.Must(os.Stat(path)).Size() == int64(len(record)) {
			return record
		}
	}
}

func TestNotesAgreeWithWhatWasObserved(t *testing.T) {
	a, observations := newActor(newPart(t, newPath(t))), 0
	defer a.record.Close()
	record := notesDuring(a.Record, func() {
		if observations++; observations <= 2 {
			a.note("processed", observations)
		}
	})
	if notes := len(decodeHistory(record)); notes != 2 || observations != 3 {
		t.Errorf("got %d notes after %d observations, want 2 after 3", notes, observations)
	}
}

func (m *machine) do(fn func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	fn()
}

// startMachine makes the processGroup's processes run on a new machine.
func startMachine(t *testing.T, tr *processGroup) *machine {
	m := &machine{
		disk: newDisk(filepath.Dir(tr.part.Path)), random: rand.New(rand.NewPCG(*seed, 1)),
		record: tr.part.Record, calls: map[string]int{},
	}
	t.Cleanup(func() { m.disk.close() })
	tr.launch = intercept(t, m.decide)
	return m
}

func TestPowerLoss(t *testing.T) {
	for _, name := range slices.Sorted(maps.Keys(workloads)) {
		for mode, synced := range map[string]bool{"SyncPeriodic": false, "SyncAlways": true} {
			if w := workloads[name]; w.afterPowerLoss != nil {
				t.Run(name+"/"+mode, func(t *testing.T) {
					t.Parallel()
					powerLoss(t, w, synced)
				})
			}
		}
	}
}

// powerLoss runs the workload in rounds on one disk, so that each journal is
// written over the remains of the last. A round ends with all processes closing,
// with all being killed, or with starting again from what a power loss left.
func powerLoss(t *testing.T, w workload, synced bool) {
	tr, scratch := newProcessGroup(t, w, synced), newPath(t)
	m, random := startMachine(t, tr), rand.New(rand.NewPCG(*seed, 2))
	before := map[string]int{}
	// Whatever the seed, one cut comes between the writes of a bbolt commit.
	for round, total := 0, 0; total < *cuts || before["fdatasync test.db"] == 0; round++ {
		if round > 100+*cuts {
			t.Fatalf("no cut fell in a commit of bbolt: %v", before)
		}
		m.do(func() { m.wanted, m.calls = 4+random.IntN(16), map[string]int{} })
		testproc.Eventually(t, "the round has had its power losses", func() (done bool) {
			tr.fill()
			m.do(func() { done = m.wanted == 0 })
			return done
		})
		if round%3 == 0 {
			m.do(func() { m.wanted = 4 })
			tr.finish()
		} else {
			tr.killAll()
		}
		var outages []outage
		m.do(func() { outages, m.outages, m.wanted = m.outages, nil, 0 })
		for _, o := range outages {
			total, before[o.before] = total+1, before[o.before]+1
			o.image.writeTo(filepath.Dir(scratch))
			err := judge(scratch, func(ctx context.Context, db *rlite.DB) error {
				return w.afterPowerLoss(ctx, db, decodeHistory(o.record), synced)
			})
			if err != nil {
				t.Fatalf("seed %d, round %d, power lost before %s, leaving %s: %v", *seed, round, o.before, o.image, err)
			}
		}
		// Without SyncAlways the history would go on with notes of what was lost.
		if o := last(outages); synced && round%3 == 2 {
			m.do(func() {
				m.disk.close()
				o.image.writeTo(m.disk.dir)
				m.disk = newDisk(m.disk.dir)
				dbtest.OK(os.WriteFile(m.record, o.record, 0o600))
			})
		}
	}
	t.Logf("seed %d, %d notes; power lost before %v", *seed, len(tr.history()), before)
}

func (img image) String() string {
	sizes := map[string]int{}
	for name, data := range img {
		sizes[name] = len(data)
	}
	return fmt.Sprint(sizes)
}
