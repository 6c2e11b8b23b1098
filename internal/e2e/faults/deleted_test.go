package faults

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/gc"
	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// listening starts a subscriber, and returns it, waiting for a message, and its FIFO.
func listening(t *testing.T, db *rlite.DB) (child *testproc.Child, fifo string) {
	child = ask(client.Start(t, db.Path()), "open", "subscribe")
	child.Say("receive")
	id := dbtest.Must(db.Info(background)).PubSub.Subscribers[0].ID
	return child, filepath.Join(filepath.Dir(db.Path()), ".test.db."+id)
}

func TestSubscriberRepairsItsFiles(t *testing.T) {
	t.Parallel()
	// What takes the FIFO's place leads to other, which must stay empty.
	replace := func(create func(temp, other string) error) func(string, string) error {
		return func(fifo, other string) error {
			return errors.Join(create(other+".new", other), os.Rename(other+".new", fifo))
		}
	}
	for name, meddle := range map[string]func(fifo, other string) error{
		"FIFO deleted":      func(fifo, _ string) error { return os.Remove(fifo) },
		"lock file deleted": func(fifo, _ string) error { return os.Remove(fifo + ".lock") },
		"both deleted":      func(fifo, _ string) error { return errors.Join(os.Remove(fifo), os.Remove(fifo+".lock")) },
		"plain file":        replace(func(temp, other string) error { return os.Link(other, temp) }),
		"link to a file":    replace(func(temp, other string) error { return os.Symlink(other, temp) }),
		"link to a FIFO":    replace(func(temp, other string) error { return os.Symlink(other+".fifo", temp) }),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db, other := dbtest.New(t), filepath.Join(t.TempDir(), "other")
			write(other, "")
			dbtest.OK(syscall.Mkfifo(other+".fifo", 0o600))
			otherFIFO := dbtest.Must(syscall.Open(other+".fifo", syscall.O_RDWR|syscall.O_NONBLOCK|syscall.O_CLOEXEC, 0))
			defer syscall.Close(otherFIFO)
			child, fifo := listening(t, db)
			testproc.Eventually(t, "the subscriber sleeps", func() bool { return asleep(db.Path()) })

			dbtest.Stop(child, db) // so that the publisher meets the damage
			dbtest.OK(meddle(fifo, other))
			if removed, n := dbtest.Must(db.GC(background)), dbtest.Must(db.Publish(background, "news", []byte("first"))); removed != 0 || n != 1 {
				t.Fatalf("%d were taken for dead, and %d delivered to", removed, n)
			}
			child.Continue()
			child.Expect("first")

			testproc.Eventually(t, "the files are back", func() bool {
				info, err := os.Lstat(fifo)
				return err == nil && info.Mode().Type() == fs.ModeNamedPipe && dbtest.Must(gc.Held(fifo+".lock"))
			})
			child.Say("receive")
			dbtest.Must(db.Publish(background, "news", []byte("second")))
			child.Expect("second")
			if n, _ := syscall.Read(otherFIFO, make([]byte, 1)); n > 0 || dbtest.Must(os.Stat(other)).Size() > 0 {
				t.Error("what stood in the FIFO's place was written to")
			}
		})
	}
}

// asleep reports whether any slot of the journal asks to be woken.
func asleep(path string) bool {
	j, _, err := journal.Open(path+"-journal", nil, testproc.Patience)
	dbtest.OK(err)
	defer j.Close()
	dbtest.OK(j.Attach())
	for i := range j.Slots() {
		if j.Slots()[i].Asleep.Load() != 0 {
			return true
		}
	}
	return false
}

func TestLostFilesAreReported(t *testing.T) {
	t.Parallel()
	swap := func(create func(string)) func(string) error {
		return func(path string) error {
			other := filepath.Join(filepath.Dir(filepath.Dir(path)), "other")
			create(other)
			return os.Rename(other, path)
		}
	}
	for name, c := range map[string]struct {
		meddle func(path string) error
		says   string
		kept   bool // the commit log is there at the next Open
	}{
		"journal deleted":   {func(p string) error { return os.Remove(p + "-journal") }, "test.db-journal was deleted", true},
		"journal emptied":   {func(p string) error { return os.Truncate(p+"-journal", 0) }, "test.db-journal was truncated", false},
		"journal cut short": {func(p string) error { return os.Truncate(p+"-journal", journal.HeaderSize+8192) }, "test.db-journal was truncated", true},
		"database deleted":  {os.Remove, "test.db was deleted", false},
		"database emptied":  {func(p string) error { return os.Truncate(p, 0) }, "test.db was replaced or overwritten", false},
		"database replaced": {swap(makeSample), "test.db was replaced", false},
		"text in its place": {swap(func(p string) { write(p, "text") }), "test.db was replaced", false},
		"database copied over": {func(p string) error {
			other := filepath.Join(filepath.Dir(filepath.Dir(p)), "other")
			makeSample(other)
			return os.WriteFile(p, dbtest.Must(os.ReadFile(other)), 0o600)
		}, "test.db was replaced or overwritten", false},
		"folder moved": {func(p string) error { return os.Rename(filepath.Dir(p), filepath.Dir(p)+"~") }, "test.db was deleted or moved", false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path := newPath(t)
			db, s := dbtest.Must(rlite.Open(path, part{}.options()...)), dbtest.Must(openStore(path, false))
			defer db.Close()
			defer s.Close()
			_, _, err := enter(background, s, 1)
			dbtest.OK(err)
			child, _ := listening(t, db)
			waiting := make(chan error, 1)
			go func() {
				waiting <- s.Update(dbtest.Context(t), func(tx *store.Tx) error { return tx.Wait(store.Wait{Event: 1}) })
			}()
			testproc.Eventually(t, "both have a FIFO", func() bool { return len(filesBeside(path)) == 6 })

			dbtest.OK(c.meddle(path))
			if line := child.Line(); !strings.Contains(line, c.says) {
				t.Errorf("the sleeping subscriber says %q, want %q", line, c.says)
			}
			dbtest.WantError(t, <-waiting, rlite.ErrLost, c.says)
			_, err = db.Subscribe(background, "news")
			dbtest.WantError(t, err, rlite.ErrLost, c.says)
			dbtest.WantError(t, db.Close(), rlite.ErrLost)
			dbtest.WantError(t, s.Close(), rlite.ErrLost)
			child.Kill()

			dbtest.OK(os.MkdirAll(filepath.Dir(path), 0o700))
			if text, _ := os.ReadFile(path); name == "text in its place" {
				if dbtest.OK(os.Remove(path)); string(text) != "text" {
					t.Errorf("the text is now %.20q", text)
				}
			}
			if count, _ := recoverCommitLog(t, path); (count == 1) != c.kept {
				t.Errorf("the commit log has %d commits", count)
			}
		})
	}
}

// A call that makes or opens a file beside the database can meet the loss before the
// maintenance tick does, which here never comes.
func TestCallsMeetTheLossFirst(t *testing.T) {
	t.Parallel()
	for name, call := range map[string]func(engine.Engines) error{
		"subscribe": func(e engine.Engines) error {
			_, err := engine.NewSubscriber(background, e.PubSub, engine.InboxConfig{}, engine.KindMessage, []string{"news"})
			return err
		},
		"first wait": func(e engine.Engines) error {
			_, err := e.PriorityQueues.Next(dbtest.Context(t), "empty", true)
			return err
		},
		"body": func(e engine.Engines) error {
			_, err := (*rpc.Endpoint)(engine.NewHandle(engine.Endpoint{Engine: e.Calls, Name: "e"})).Send(background, rpc.Message{Body: strings.NewReader("body")})
			return err
		},
		"tether": func(e engine.Engines) error {
			held, err := e.Locks.Acquire(background, engine.LockID{Kind: engine.KindMutex, Name: "m"}, true)
			if err == nil {
				_, err = held.Tether(background)
			}
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			path := newPath(t)
			s := dbtest.Must(store.Open(path, store.Options{MaintenanceInterval: time.Hour}))
			defer s.Close()
			engines := onfile.Engines(s, engine.Config{})
			// Leaves bbolt open and ids reserved, so that the call needs only its own file.
			dbtest.OK(dbtest.Must(engines.Locks.Acquire(background, engine.LockID{Kind: engine.KindMutex, Name: "m"}, true)).Release(background))
			dbtest.OK(os.Rename(filepath.Dir(path), filepath.Dir(path)+"~"))
			dbtest.WantError(t, call(engines), rlite.ErrLost, "test.db was deleted or moved")
		})
	}
}

// Two journals on one file would each take the other's checkpoints for damage.
func TestSecondJournalIsRefused(t *testing.T) {
	t.Parallel()
	t.Run("hard link", func(t *testing.T) {
		db := dbtest.New(t)
		dbtest.OK(os.Link(db.Path(), db.Path()+"2"))
		_, err := rlite.Open(db.Path()+"2", impatient)
		dbtest.WantError(t, err, rlite.ErrBusy, "second name")
		wantFiles(t, db.Path(), "test.db", "test.db-journal", "test.db2")
	})
	t.Run("deleted under a stopped process", func(t *testing.T) {
		path := newPath(t)
		child := ask(client.Start(t, path), "open", "subscribe")
		child.Stop()
		dbtest.OK(os.Remove(path + "-journal"))
		_, err := rlite.Open(path, impatient)
		dbtest.WantError(t, err, rlite.ErrBusy, "journal was deleted")
		child.Continue()
		db := dbtest.Open(t, path, part{}.options()...) // once the child has let go
		wantDelivery(t, db, dbtest.Must(db.Subscribe(background, "other", "news")))
	})
}
