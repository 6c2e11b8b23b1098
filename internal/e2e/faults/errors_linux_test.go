package faults

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
)

// unlucky says each stage that fails with the errno args[1], waits for a line, and
// tries it once more.
var unlucky = testproc.NewRole("unlucky", func(args []string) error {
	errno := unix.Errno(dbtest.Must(strconv.Atoi(args[1])))
	return runScenario(args[0], func(l stage) error {
		if err := l.run(); !errors.Is(err, errno) {
			return err
		}
		fmt.Println(l.name)
		testproc.Hear()
		return l.run()
	}, nil)
})

// TestDiskFailsAtEveryCall has the disk fail from a scenario's nth system call on, until
// the scenario reports the cause.
func TestDiskFailsAtEveryCall(t *testing.T) {
	t.Parallel()
	for _, setting := range settings[:3] {
		for _, errno := range []unix.Errno{unix.ENOSPC, unix.EIO} {
			t.Run(setting.name+"/"+unix.ErrnoName(errno), func(t *testing.T) {
				t.Parallel()
				random, reported := rand.New(rand.NewPCG(*seed, uint64(errno))), 0
				for n := 1; n < 40 || setting.only == ""; n++ {
					if !*thorough {
						n += random.IntN(24)
					}
					var calls atomic.Int64
					ok := t.Run(fmt.Sprint(n), func(t *testing.T) {
						s := newFixture(t)
						setting.prepare(s)
						reported += failFrom(s, int64(n), errno, &calls)
					})
					if !ok || calls.Load() < int64(n) {
						break
					}
				}
				if reported == 0 {
					t.Error("no call reported an error")
				}
			})
		}
	}
}

func failFrom(s *fixture, n int64, errno unix.Errno, calls *atomic.Int64) (reported int) {
	var mended atomic.Bool
	launch := intercept(s.t, func(c *call) verdict {
		switch {
		case calls.Add(1) >= n && !mended.Load() && c.name() != "unlink":
			return failWith(errno)
		case c.isSync():
			return pretend
		}
		return proceed
	})
	child := launch(unlucky.Command(s.nextPart().encode(), fmt.Sprint(int(errno))))
	defer time.AfterFunc(testproc.Patience, child.Kill).Stop()
	for range child.Lines() {
		reported++
		mended.Store(true)
		child.Say("mended")
	}
	child.Finish()
	s.end()
	return reported
}

// idler makes one commit of the commit log, without SyncAlways, and then does nothing.
var idler = testproc.NewRole("idler", func(args []string) error {
	a := newActor(decodePart(args[0]))
	s := dbtest.Must(openStore(a.Path, false))
	for line := testproc.Hear(); line != ""; line = testproc.Hear() {
		if line == "back up" { // and fill several segments meanwhile
			holdUp(func(p rlite.Progress) error { return s.Backup(background, a.backupPath(), store.Progress(p)) })
			for range 12 {
				dbtest.OK(a.archive(background, s, sized(smallJournal/2), false))
			}
		}
		dbtest.OK((&scenario{actor: a, store: s}).enter())
		fmt.Println("committed")
	}
	return nil
})

// By default a commit reaches the disk at the next maintenance tick, with no help from the
// caller, and even if the first sync fails or a backup is held up.
func TestIdleCommitReachesTheDisk(t *testing.T) {
	t.Parallel()
	for name, failures := range map[string]int{"sound disk": 0, "failed sync": 1, "during a backup": 0} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPart(t, newPath(t))
			m := &machine{disk: newDisk(filepath.Dir(p.Path)), calls: map[string]int{}}
			defer m.do(m.disk.close)
			var failing atomic.Int32
			var synced atomic.Bool
			child := intercept(t, func(c *call) verdict {
				if c.name() == "msync" && failing.Add(-1) >= 0 {
					return failWith(unix.EIO)
				}
				defer synced.Store(true)
				return m.decide(c)
			})(idler.Command(p.encode()))
			defer child.Kill()
			child.Say("commit") // the first reserves ids, which syncs
			if child.Expect("committed"); name == "during a backup" {
				child.Say("back up")
				child.Expect("committed")
			}
			failing.Store(int32(failures))
			child.Say("commit")
			child.Expect("committed")
			start, scratch := time.Now(), newPath(t)
			testproc.Eventually(t, "the commit is on disk", func() bool {
				if !synced.Swap(false) {
					return false
				}
				m.do(func() { m.disk.cut(rand.New(rand.NewPCG(0, 0)), 0).writeTo(filepath.Dir(scratch)) })
				return nil == judge(scratch, func(ctx context.Context, db *rlite.DB) error { return checkCommitLog(ctx, db, p.history(), true) })
			})
			t.Logf("on disk after %v", time.Since(start))
		})
	}
}

// After a failed sync Linux takes the pages for written, so a second sync proves
// nothing. The journal may be restarted only once bbolt's meta page has been
// written again.
func TestFailedSyncIsNotTrusted(t *testing.T) {
	t.Parallel()
	s := newFixture(t)
	// This handle keeps the child from being the only one. It never takes the lock, or it
	// could do the writing again itself, unseen.
	idle := dbtest.Must(store.Open(s.part.Path, store.Options{JournalSize: smallJournal, MaintenanceInterval: time.Hour}))
	defer idle.Close()
	var metaWritten, failed, rewritten, trusted atomic.Bool
	launch := intercept(t, func(c *call) verdict {
		if file, _ := os.Readlink(c.file()); file != s.part.Path {
			return proceed
		}
		switch {
		case c.name() == "pwrite" && c.args[3] < 2*pageSize:
			metaWritten.Store(true)
			rewritten.Store(failed.Load())
		case c.isSync() && metaWritten.Load() && !failed.Swap(true):
			return failWith(unix.EIO)
		case c.isSync() && failed.Load() && !rewritten.Load():
			trusted.Store(true)
		}
		return proceed
	})
	child := launch(unlucky.Command(s.nextPart().encode(), fmt.Sprint(int(unix.EIO))))
	child.Line()
	child.Say("mended")
	if child.Finish(); trusted.Load() || !rewritten.Load() {
		t.Error("the file was synced again without its meta page being written again")
	}
	dbtest.OK(idle.Close())
	s.end()
}
