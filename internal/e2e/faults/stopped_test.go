package faults

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
)

const shortTimeout = 200 * time.Millisecond

var impatient = rlite.WithBusyTimeout(shortTimeout)

func TestStoppedLockHolderIsNamed(t *testing.T) {
	t.Parallel()
	publish := func(db *rlite.DB) error {
		_, err := db.Publish(background, "other", nil)
		return err
	}
	open := func(db *rlite.DB) error {
		other, err := rlite.Open(db.Path(), impatient)
		if err == nil {
			other.Close()
		}
		return err
	}
	checkpoint := func(db *rlite.DB) error { return db.Checkpoint(background) }
	for place, blocked := range map[string]func(*rlite.DB) error{
		"publish/commit.sealed":           publish,
		"subscribe/subscribe.slot":        open,
		"checkpoint/bolt.commit":          checkpoint,
		"checkpoint/checkpoint.announced": publish,
		"compact/compact.renamed":         checkpoint,
		"open/open.entered":               open,
		"backup/backup.copying":           checkpoint,
	} {
		t.Run(place, func(t *testing.T) {
			t.Parallel()
			s := newFixture(t).addClients()
			db := dbtest.Must(rlite.Open(s.part.Path, s.part.options()...))
			var err error
			var hasty *rlite.DB
			testproc.Eventually(t, "a handle with a short timeout opens", func() bool {
				hasty, err = rlite.Open(s.part.Path, impatient)
				return err == nil
			})
			var child *testproc.Child
			testproc.Eventually(t, "a scenario comes there before another handle does the work", func() bool {
				child, _ = s.visit(place)
				return child != nil
			})
			child.Stop()

			start := time.Now()
			err = blocked(hasty)
			dbtest.WantError(t, err, rlite.ErrBusy, fmt.Sprintf("process %d ", child.Cmd.Process.Pid))
			if waited := time.Since(start); waited < shortTimeout {
				t.Errorf("gave up after %v", waited)
			}
			if place != "open/open.entered" { // a wait also ends with its context
				ctx, cancel := context.WithTimeout(background, 10*time.Millisecond)
				defer cancel()
				dbtest.WantError(t, db.Checkpoint(ctx), context.DeadlineExceeded)
			}

			child.Continue()
			child.Say("go on")
			for range child.Lines() {
			}
			child.Finish()
			testproc.Eventually(t, "the call works again", func() bool { return blocked(hasty) == nil })
			hasty.Close()
			dbtest.OK(db.Close())
			s.end()
		})
	}
}

// One that is stopped outside the write lock holds nobody up, and is not taken for dead.
func TestStoppedSyncerBlocksNobody(t *testing.T) {
	t.Parallel()
	s := newFixture(t).addClients()
	db := dbtest.Must(rlite.Open(s.part.Path, s.part.options()...))
	var child *testproc.Child
	testproc.Eventually(t, "a scenario syncs before another's maintenance tick does it", func() bool {
		child, _ = s.visit("publish/journal.sync")
		return child != nil
	})
	dbtest.Stop(child, db)
	dbtest.Must(db.Publish(dbtest.Context(t), "news2", nil))
	dbtest.OK(dbtest.Must(db.Subscribe(dbtest.Context(t), "other")).Close()) // waits for a sync
	if removed := dbtest.Must(db.GC(background)); removed != 0 {
		t.Errorf("GC removed %d of the living", removed)
	}
	dbtest.OK(errors.Join(s.publish(), db.Close()))
	child.Continue()
	child.Say("go on")
	for range child.Lines() {
	}
	child.Finish()
	s.end()
}
