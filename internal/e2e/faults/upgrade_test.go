package faults

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/sample"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
)

// oldSamples were written by the first release. Their rows are large enough for an upgrade
// in several commits.
var oldSamples = []string{"large-closed", "large-killed"}

func unpackOld(t *testing.T, name string) string {
	path := newPath(t)
	sample.Unpack("../../../testdata/format-1", name, path)
	return path
}

// upgrader opens the database. It prints each step, and waits for a line before it goes on.
var upgrader = testproc.NewRole("upgrader", func(args []string) error {
	failpoint.Set(func(step string) error {
		fmt.Println(step)
		testproc.Hear()
		return nil
	})
	_, err := store.Open(args[0], store.Options{JournalSize: smallJournal, Logger: quiet})
	fmt.Println("opened")
	return err
})

// upgradeUntil kills an upgrade at its step number n, or else once it is done. It returns the
// steps that were reached.
func upgradeUntil(child *testproc.Child, n int) (steps []string) {
	defer child.Kill()
	for step := child.Line(); step != "opened"; step = child.Line() {
		if steps = append(steps, step); len(steps) == n {
			break
		}
		child.Say("")
	}
	return steps
}

// verifyUpgrade opens the database, and verifies that it has the whole sample, in the present
// format.
func verifyUpgrade(path string) error {
	s, err := store.Open(path, store.Options{JournalSize: smallJournal, Logger: quiet})
	if err != nil {
		return err
	}
	return errors.Join(s.Close(), wantNoLargeRows(path), judge(path, sample.Verify))
}

func wantNoLargeRows(path string) error {
	f, err := boltfile.Open(background, path, boltfile.Read, time.Second)
	if err != nil {
		return err
	}
	defer f.Close()
	if m := dbtest.Must(f.ReadMeta()); m.Format != store.Format || m.Upgrading {
		return fmt.Errorf("the upgrade is unfinished: %+v", m)
	}
	for _, bucket := range f.Buckets() {
		if keys := f.LargeRows(bucket); len(keys) > 0 {
			return fmt.Errorf("%s has values larger than a chunk: %q", bucket, keys)
		}
	}
	return nil
}

func TestUpgradeKilledAtEveryStep(t *testing.T) {
	t.Parallel()
	for _, name := range oldSamples {
		steps := upgradeUntil(upgrader.Start(t, unpackOld(t, name)), 0)
		for _, step := range stepsInSource(t) {
			if strings.HasPrefix(step, "upgrade.") && !slices.Contains(steps, step) {
				t.Errorf("the upgrade of %s does not come to the step %s", name, step)
			}
		}
		if strings.Count(fmt.Sprint(steps), "upgrade.step") < 2 {
			t.Errorf("the upgrade of %s takes only one commit: %v", name, steps)
		}
		for i, step := range steps {
			t.Run(fmt.Sprint(name, "/", i+1, " ", step), func(t *testing.T) {
				t.Parallel()
				path := unpackOld(t, name)
				upgradeUntil(upgrader.Start(t, path), i+1)
				dbtest.WantError(t, verifyUpgrade(path), nil)
				wantFiles(t, path, "test.db") // so no journal was set aside
			})
		}
	}
}
