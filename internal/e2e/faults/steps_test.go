package faults

import (
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
)

var thorough = flag.Bool("thorough", false, "try every place and every call, where the default takes a sample")

// takeover is the longest that a death may hold others up.
const takeover = 100 * time.Millisecond

// upgradeSteps are the steps that only an upgrade has. The tests of upgrades kill at each.
var upgradeSteps = []string{"upgrade.step", "upgrade.done"}

// settings are the states in which a scenario finds the database.
var settings = []struct {
	name    string
	prepare func(*fixture)
	only    string // the stage that differs from those in other settings, if just one does
}{
	{name: "alone", prepare: func(*fixture) {}},
	{name: "among others", prepare: func(s *fixture) { s.addClients() }},
	{name: "after a crash", only: "open", prepare: func(s *fixture) { s.holdAt("checkpoint/checkpoint.begun").Kill() }},
	{name: "after a dead checkpointer", only: "open", prepare: func(s *fixture) { s.addClients().holdAt("checkpoint/checkpoint.folded").Kill() }},
}

// TestKillAtEveryStep kills a scenario at each step in each setting: in the first stage
// that has it, in the one whose transaction outgrows the journal and in the one that is sure
// to wake a sleeper, or with -thorough in every stage.
func TestKillAtEveryStep(t *testing.T) {
	var mu sync.Mutex // guards killedAt and delays
	var delays []time.Duration
	killedAt := map[string]bool{}
	steps := stepsInSource(t)
	t.Run("in", func(t *testing.T) {
		for _, step := range steps {
			if _, sliced := slicedCalls[step]; sliced {
				t.Run("a sliced call/"+step, func(t *testing.T) {
					t.Parallel()
					killBetweenSlices(t, step)
					mu.Lock()
					defer mu.Unlock()
					killedAt[step] = true
				})
			}
		}
		for _, setting := range settings {
			s := newFixture(t)
			setting.prepare(s)
			_, places := s.visit("")
			s.end()
			taken := map[string]bool{}
			for _, place := range places {
				stage, step, _ := strings.Cut(place, "/")
				if setting.only != "" && stage != setting.only || taken[step] && stage != "large" && stage != "wake" && !*thorough {
					continue
				}
				taken[step] = true
				t.Run(setting.name+"/"+place, func(t *testing.T) {
					t.Parallel()
					delay, killed := killAt(t, setting.prepare, place)
					mu.Lock()
					defer mu.Unlock()
					if killedAt[step] = killedAt[step] || killed; delay > 0 {
						delays = append(delays, delay)
					}
					// Load can only add to a delay, so the least of many is the code's own.
					for try := 0; delay > takeover; try++ {
						if try == 50 {
							t.Fatalf("a death there always holds others up for over %v, last for %v", takeover, delay)
						}
						delay, _ = killAt(t, setting.prepare, place)
					}
				})
			}
		}
	})
	chosen := strings.Contains(flag.Lookup("test.run").Value.String(), "/") // only some places were asked for
	for _, step := range steps {
		if !killedAt[step] && !chosen && !slices.Contains(upgradeSteps, step) {
			t.Errorf("no process was killed at the step %s: make the scenario or a sliced call come to it", step)
		}
	}
	if slices.Sort(delays); len(delays) > 0 {
		t.Logf("%d steps; from a death to the end of another's publish, at the first try in %d places: median %v, longest %v",
			len(killedAt), len(delays), delays[len(delays)/2], delays[len(delays)-1])
	}
}

// killAt returns how long a publish that was begun before the death went on after it.
// Whether a scenario comes to some places depends on timing.
func killAt(t *testing.T, prepare func(*fixture), place string) (delay time.Duration, killed bool) {
	s := newFixture(t)
	prepare(s)
	child, _ := s.visit(place)
	switch {
	case child == nil:
	case s.publisher == nil:
		child.Kill()
	default:
		published := make(chan error)
		go func() { published <- s.publish() }()
		time.Sleep(time.Millisecond) // at worst it has just gone to sleep on the lock
		start := time.Now()
		child.Kill()
		if err := <-published; err != nil {
			t.Fatal(err)
		}
		delay = time.Since(start)
	}
	s.end()
	return delay, child != nil
}

// No later publish wakes the sleeper: its own maintenance tick must find the message.
func TestDeathBetweenCommitAndWake(t *testing.T) {
	t.Parallel()
	for _, place := range []string{"publish/commit.done", "wake/wake.cleared"} {
		t.Run(place, func(t *testing.T) {
			t.Parallel()
			s := newFixture(t).addClients()
			testproc.Eventually(t, "the subscriber sleeps", func() bool { return asleep(s.part.Path) })
			s.holdAt(place).Kill()
			var latest note
			for _, n := range s.part.history().all("publishing") {
				latest = n
			}
			testproc.Eventually(t, "the subscriber has the message", func() bool {
				return slices.ContainsFunc(s.part.history(), func(n note) bool {
					return n.what == "got" && n.n[0] == latest.life && n.n[1] == latest.n[0]
				})
			})
			s.end()
		})
	}
}

func stepsInSource(t *testing.T) (steps []string) {
	call := regexp.MustCompile(`failpoint\.(?:Hit|Err)\("?([^")]*)`)
	dbtest.OK(filepath.WalkDir("../../..", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") {
			for _, match := range call.FindAllSubmatch(dbtest.Must(os.ReadFile(path)), -1) {
				steps = append(steps, string(match[1]))
			}
		}
		return err
	}))
	if len(steps) == 0 {
		t.Fatal("found no failpoints in the source")
	}
	return steps
}
