package faults

import (
	"flag"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/testproc"
)

var closeStorm = flag.Duration("closestorm", 0, "how long each storm of simultaneous closes goes on after its first rounds")

// TestCloseStorm asks busy processes to close all at once, again and again. One that does not
// end prints its stacks.
func TestCloseStorm(t *testing.T) {
	t.Parallel()
	for name, intercepted := range map[string]bool{"plain": false, "with slow disk calls": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			random, rounds := rand.New(rand.NewPCG(*seed, 5)), 0
			for end := time.Now().Add(*closeStorm); !t.Failed() && (rounds == 0 || time.Now().Before(end)); {
				t.Run("", func(t *testing.T) { rounds += closeTogether(t, random, intercepted) })
			}
			t.Logf("%d simultaneous closes", rounds)
		})
	}
}

// closeTogether runs a few rounds on a new database, and returns how many.
func closeTogether(t *testing.T, random *rand.Rand, intercepted bool) int {
	const rounds = 4
	group, m := newProcessGroup(t, workloads["durable"], false), new(machine)
	if intercepted {
		m = startMachine(t, group)
	}
	for range rounds {
		notes := len(group.history()) + 1 + random.IntN(200)
		testproc.Eventually(t, "the processes are busy", func() bool {
			group.fill()
			return len(group.history()) >= notes
		})
		m.do(func() { m.wanted, m.outages = 4, nil }) // working out a power loss holds up a call
		group.finish()
		wantFiles(t, group.part.Path, "test.db")
	}
	if err := check(group.part.Path); err != nil {
		t.Error(err)
	}
	return rounds
}
