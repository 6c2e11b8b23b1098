package faults

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/sample"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
)

// The items of the queue "q" in the backup, and in the database that it replaces.
const restoredItems, replacedItems = "saved", "saved checkpointed journaled"

// outdater backs the database up to args[1], adds to it, and waits to be killed. Its last item is
// then only in the journal.
var outdater = testproc.NewRole("outdater", func(args []string) error {
	db := dbtest.Must(rlite.Open(args[0], part{SyncAlways: true}.options()...))
	q := db.Queue("q")
	dbtest.OK(errors.Join(q.Create(background, 0), q.Put(background, []byte("saved")), db.Backup(background, args[1], nil),
		q.Put(background, []byte("checkpointed")), db.Checkpoint(background), q.Put(background, []byte("journaled"))))
	fmt.Println("written")
	testproc.Hear()
	return nil
})

var restorer = testproc.NewRole("restorer", func(args []string) error {
	return rlite.Restore(background, args[0], args[1], nil)
})

// outdatedBackup returns a database that a killed process has left, and an earlier backup of it.
func outdatedBackup(t *testing.T) (path, backup string) {
	path, backup = newPath(t), newPath(t)
	child := outdater.Start(t, path, backup)
	child.Expect("written")
	child.Kill()
	return path, backup
}

// itemsAt verifies a database, and returns the items of its queue.
func itemsAt(path string) (items string, err error) {
	err = judge(path, func(ctx context.Context, db *rlite.DB) error {
		all, err := db.Queue("q").PeekBatch(ctx, 10)
		items = string(bytes.Join(all, []byte(" ")))
		return err
	})
	return items, err
}

// TestRestoreKilledAtEveryCall kills a restore before each of its disk calls. That must leave the old
// database with its journal, or the new one, and a second restore must succeed.
func TestRestoreKilledAtEveryCall(t *testing.T) {
	t.Parallel()
	original, backup := outdatedBackup(t)
	files, outcomes := sample.Folder(original), map[string]int{}
	for n, killed := 1, true; killed && !t.Failed(); n++ {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			path := newPath(t)
			for _, suffix := range []string{"", "-journal"} {
				dbtest.OK(os.WriteFile(path+suffix, []byte(files[filepath.Base(path)+suffix]), 0o600))
			}
			killed = restoreUntil(t, path, backup, n)
			items, err := itemsAt(path)
			if outcomes[items]++; err != nil || items != restoredItems && (!killed || items != replacedItems) {
				t.Fatalf("the queue has %q, %v", items, err)
			}
			dbtest.WantError(t, rlite.Restore(background, path, backup, nil), nil)
			if items, err := itemsAt(path); err != nil || items != restoredItems {
				t.Fatalf("after a second restore the queue has %q, %v", items, err)
			}
		})
	}
	if outcomes[replacedItems] == 0 || outcomes[restoredItems] < 2 {
		t.Errorf("the kills did not fall on both sides of the replacement: %v", outcomes)
	}
}

// restoreUntil kills a restore before its disk call number n, and reports whether it came that far.
func restoreUntil(t *testing.T, path, backup string, n int) (killed bool) {
	reached, dead := make(chan struct{}), make(chan struct{})
	defer close(dead)
	child := intercept(t, func(c *call) verdict {
		if n--; n == 0 {
			close(reached)
			<-dead
		}
		if c.isSync() {
			return pretend
		}
		return proceed
	})(restorer.Command(path, backup))
	select {
	case <-reached:
		child.Kill()
		return true
	case <-child.Lines(): // it prints nothing, so it has ended
		child.Finish()
		return false
	}
}

// TestRestoreLosesPowerAtEveryCall cuts the power before each disk call of a restore, and after it
// has returned.
func TestRestoreLosesPowerAtEveryCall(t *testing.T) {
	t.Parallel()
	path, backup := outdatedBackup(t)
	d, random := newDisk(filepath.Dir(path)), rand.New(rand.NewPCG(*seed, 5))
	defer d.close()
	var mu sync.Mutex // guards d and random
	cut := func(before string, mayBeOld bool) {
		d.observe()
		for _, written := range []float64{0, 0.5, 1} {
			img, scratch := d.cut(random, written), newPath(t)
			img.writeTo(filepath.Dir(scratch))
			if items, err := itemsAt(scratch); err != nil || items != restoredItems && (!mayBeOld || items != replacedItems) {
				t.Errorf("seed %d, power lost before %s, leaving %s: the queue has %q, %v", *seed, before, img, items, err)
			}
		}
	}
	intercept(t, func(c *call) verdict {
		mu.Lock()
		defer mu.Unlock()
		if cut(c.name(), true); !c.isSync() {
			return proceed
		}
		d.sync(c)
		return pretend
	})(restorer.Command(path, backup)).Finish()
	mu.Lock()
	defer mu.Unlock()
	cut("anything more", false)
}
