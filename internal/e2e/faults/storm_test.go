package faults

import (
	"context"
	"flag"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
)

var kills = flag.Int("kills", 40, "how many processes the storm kills in each workload")

func TestKillStorm(t *testing.T) {
	for _, name := range slices.Sorted(maps.Keys(workloads)) {
		if w := workloads[name]; w.afterKills != nil {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				storm(t, w)
			})
		}
	}
}

func storm(t *testing.T, w workload) {
	tr, random := newProcessGroup(t, w, false), rand.New(rand.NewPCG(*seed, 0))
	pause := func(most time.Duration) time.Duration { return time.Duration(random.Int64N(int64(most))) }
	var killed, stopped int
	for killed < *kills {
		tr.fill()
		role := random.IntN(len(w.roles))
		if random.IntN(5) > 0 { // else it may still be opening the database
			tr.listen(role, true)
		}
		time.Sleep(pause(5 * time.Millisecond))
		switch child, choice := tr.players[role], random.IntN(100); {
		case child == nil:
		case choice < 3: // the next to open has to recover
			killed += tr.killAll()
		case choice < 30:
			_ = child.Cmd.Process.Signal(unix.SIGSTOP)
			time.AfterFunc(pause(20*time.Millisecond), child.Continue)
			stopped++
		case tr.kill(role):
			killed++
		}
	}
	// After the storm, work must go on.
	tr.fill()
	size := func() int64 { return dbtest.Must(os.Stat(tr.part.Record)).Size() }
	before := size()
	testproc.Eventually(t, "someone makes progress", func() bool {
		tr.fill()
		return size() > before+500
	})
	tr.finish()
	h := tr.history()
	if err := judge(tr.part.Path, func(ctx context.Context, db *rlite.DB) error { return w.afterKills(ctx, db, h) }); err != nil {
		t.Fatalf("seed %d: %v", *seed, err)
	}
	wantFiles(t, tr.part.Path, "test.db")
	t.Logf("seed %d: %d kills, %d stops, %d processes, %d notes", *seed, killed, stopped, tr.part.Life, len(h))
}

// filesBeside returns the names in the folder of path.
func filesBeside(path string) (names []string) {
	for _, entry := range dbtest.Must(os.ReadDir(filepath.Dir(path))) {
		names = append(names, entry.Name())
	}
	return names
}

func wantFiles(t *testing.T, path string, want ...string) {
	t.Helper()
	if got := filesBeside(path); !slices.Equal(got, want) {
		t.Errorf("the folder holds %q, want %q", got, want)
	}
}
