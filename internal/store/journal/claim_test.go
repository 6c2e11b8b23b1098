package journal_test

import (
	"errors"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// eachClaim runs test with both kinds of claim. It must leave only the database file.
func eachClaim(t *testing.T, test func(t *testing.T, path string)) {
	for name, byFile := range map[string]bool{"the system's own": false, "by file": true} {
		t.Run(name, func(t *testing.T) {
			journal.SetClaimByFile(t, byFile)
			dir := t.TempDir()
			test(t, filepath.Join(dir, "test.db"))
			if files := dbtest.Must(os.ReadDir(dir)); len(files) != 1 {
				t.Errorf("the folder has %v, want only the database", files)
			}
		})
	}
}

func TestOpenAfterJournalDeleted(t *testing.T) {
	eachClaim(t, func(t *testing.T, path string) {
		ctx, first := dbtest.Context(t), dbtest.Must(rlite.Open(path))
		dbtest.OK(first.Durable("d").Create(ctx, pubsub.WithChannels("c")))
		dbtest.OK(first.Compact(ctx, nil)) // moves the claim
		dbtest.Must(first.Publish(ctx, "c", []byte("first")))
		dbtest.OK(os.Remove(path + "-journal"))

		// This waits until the first handle has noticed, and has saved its journal.
		second := dbtest.Must(rlite.Open(path, rlite.WithBusyTimeout(time.Minute)))
		dbtest.Must(second.Publish(ctx, "c", []byte("second")))
		dbtest.WantError(t, first.Close(), rlite.ErrLost)
		dbtest.OK(second.Close())

		db := dbtest.Must(rlite.Open(path))
		if n := dbtest.Must(db.Durable("d").Info(ctx)).Backlog; n != 2 {
			t.Errorf("%d of 2 acknowledged messages are left", n)
		}
		dbtest.OK(errors.Join(db.Check(ctx, nil), db.Close()))
	})
}

func TestClaimOutlastsOthersThatComeAndGo(t *testing.T) {
	eachClaim(t, func(t *testing.T, path string) {
		dbtest.OK(os.WriteFile(path, nil, 0o600))
		info := dbtest.Must(os.Stat(path))
		claim := func() *journal.Claim { return dbtest.Must(journal.NewClaim(path, info, time.Minute)) }
		for range 100 {
			var others sync.WaitGroup
			for range 4 {
				others.Go(func() { claim().Release() })
			}
			kept := claim()
			others.Wait()
			late := claim()
			if !late.Contested() {
				t.Fatal("a claim went unnoticed")
			}
			if kept.Release(); late.Contested() {
				t.Fatal("a released claim still counts")
			}
			late.Release()
		}
	})
}
