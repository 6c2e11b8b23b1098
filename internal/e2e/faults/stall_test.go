package faults

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// holdUp starts a long operation, and holds it at its first report of progress as a large
// file would. finish lets it end.
func holdUp(run func(rlite.Progress) error) (finish func() error) {
	held, released, ended := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	hold := sync.OnceFunc(func() {
		close(held)
		<-released
	})
	go func() { ended <- run(func(_, _ int64) { hold() }) }()
	select {
	case <-held:
	case err := <-ended:
		panic(fmt.Sprint("the operation ended without any progress: ", err))
	}
	return sync.OnceValue(func() error {
		close(released)
		return <-ended
	})
}

func TestHeldUpMaintenanceStallsNobody(t *testing.T) {
	t.Parallel()
	for name, run := range map[string]func(*rlite.DB, rlite.Progress) error{
		"Check":   func(db *rlite.DB, p rlite.Progress) error { return db.Check(background, p) },
		"Compact": func(db *rlite.DB, p rlite.Progress) error { return db.Compact(background, p) },
		"Backup":  func(db *rlite.DB, p rlite.Progress) error { return db.Backup(background, db.Path()+".copy", p) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, db := dbtest.Context(t), dbtest.New(t, part{}.options()...)
			finish := holdUp(func(p rlite.Progress) error { return run(db, p) })
			defer func() { dbtest.OK(finish()) }()

			other := dbtest.Open(t, db.Path(), part{}.options()...)
			sub := dbtest.Must(other.Subscribe(ctx, "news"))
			dbtest.OK(other.Queue("q").Create(ctx, 0))
			const items = 40 // more segments than the chain may have
			for range items {
				dbtest.OK(other.Queue("q").Put(ctx, make([]byte, smallJournal)))
			}
			dbtest.OK(errors.Join(other.Checkpoint(ctx), db.Checkpoint(ctx)))
			wantDelivery(t, db, sub)
			dbtest.OK(finish())
			if n := dbtest.Must(db.Queue("q").Len(ctx)); n != items {
				t.Errorf("%d of %d items are left", n, items)
			}
		})
	}
}

// Reading a message that is in the database file takes the write lock.
func TestReadersHonourTheirContextBehindAStoppedLockHolder(t *testing.T) {
	t.Parallel()
	s := newFixture(t)
	db := dbtest.Open(t, s.part.Path, s.part.options()...)
	sub := dbtest.Must(db.Subscribe(background, "other"))
	dbtest.Must(db.Publish(background, "other", []byte("stored")))
	dbtest.OK(db.Checkpoint(background))
	child := s.holdAt("publish/commit.sealed")
	child.Stop()
	giveUp := func() {
		for _, receive := range []func(context.Context) (pubsub.Message, error){sub.Receive, sub.TryReceive} {
			ctx, cancel := context.WithTimeout(background, 10*time.Millisecond)
			_, err := receive(ctx)
			cancel()
			dbtest.WantError(t, err, context.DeadlineExceeded)
		}
	}
	giveUp()
	patient := make(chan string)
	go func() {
		msg, err := sub.Receive(dbtest.Context(t))
		patient <- fmt.Sprint(string(msg.Payload), " ", err)
	}()
	for range 3 { // now also behind a reader that waits for the lock
		giveUp()
	}
	child.Kill()
	if got := <-patient; got != "stored <nil>" {
		t.Errorf("the patient reader got %s", got)
	}
}

func TestStoppedCheckpointerSlowsHeavyWritersFirst(t *testing.T) {
	t.Parallel()
	s := newFixture(t)
	child := s.holdAt("checkpoint/checkpoint.begun")
	db := dbtest.Open(t, s.part.Path, part{}.options()...)
	dbtest.Stop(child, db)
	defer child.Kill()
	named := fmt.Sprintf("process %d holds the checkpoint lock", child.Cmd.Process.Pid)

	sub := dbtest.Must(db.Subscribe(background, "plain"))
	for range 250 { // more segments than the chain may have
		dbtest.Must(db.Publish(dbtest.Context(t), "plain", make([]byte, smallJournal/4)))
		dbtest.Must(sub.TryReceive(background))
	}

	open := func() *store.Store {
		writer := dbtest.Must(store.Open(s.part.Path, store.Options{BusyTimeout: shortTimeout, MaintenanceInterval: time.Hour}))
		t.Cleanup(func() { writer.Close() })
		return writer
	}
	const size = smallJournal / 5
	rows := 0
	add := func(writer *store.Store) error {
		return writer.Add(background, size, func(tx *store.Tx) error {
			rows++
			tx.Put("bulk", number(rows), make([]byte, size))
			return nil
		})
	}
	fill := func(writer func() *store.Store) (segments int) {
		var err error
		for err == nil && rows < 200 {
			err = add(writer())
		}
		dbtest.WantError(t, err, rlite.ErrBusy, named)
		return rows * size / smallJournal
	}
	heavy := open()
	if heavyLimit, lightLimit := fill(func() *store.Store { return heavy }), fill(open); heavyLimit > 4 || lightLimit < heavyLimit+8 {
		t.Errorf("one writer was stopped at %d segments, and writers of one row each at %d", heavyLimit, lightLimit)
	}
	dbtest.OK(open().Update(background, func(tx *store.Tx) error { // removals have room of their own
		tx.Delete("bulk", number(1))
		return nil
	}))

	child.Kill()
	testproc.Eventually(t, "the heavy writer goes on", func() bool { return add(heavy) == nil })
}

func TestPlainMessagesPassAStoppedCheckpointer(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db := dbtest.Open(t, s.part.Path, part{}.options()...)
	stored, sub := db.Durable("stored"), dbtest.Must(db.Subscribe(ctx, "plain"))
	dbtest.OK(stored.Create(ctx, pubsub.WithChannels("stored")))
	writer := dbtest.Open(t, s.part.Path, append(part{}.options(), impatient)...)
	child := s.holdAt("checkpoint/checkpoint.begun")
	dbtest.Stop(child, db)
	defer child.Kill()
	plain := func(publisher *rlite.DB, segments int) {
		for range 4 * segments {
			dbtest.Must(publisher.Publish(ctx, "plain", make([]byte, smallJournal/4)))
			dbtest.Must(sub.TryReceive(ctx))
		}
	}

	// Each durable message keeps a whole segment of plain ones in the chain.
	var accepted int64
	var err error
	for err == nil && accepted < 100 {
		if _, err = writer.Publish(ctx, "stored", nil); err == nil {
			accepted++
			plain(db, 1)
		}
	}
	dbtest.WantError(t, err, rlite.ErrBusy, fmt.Sprintf("process %d holds the checkpoint lock", child.Cmd.Process.Pid))
	plain(db, 40) // more than the chain may have
	plain(writer, 40)
	_, err = writer.Publish(ctx, "stored", nil)
	dbtest.WantError(t, err, rlite.ErrBusy)

	child.Kill()
	dbtest.Must(db.Publish(ctx, "stored", nil))
	if n := dbtest.Must(stored.Info(ctx)).Backlog; n != accepted+1 {
		t.Errorf("%d messages were accepted, and %d are stored", accepted+1, n)
	}
}

// systemd-tmpfiles deletes old files from any folder that it can lock.
func TestFolderIsLockedWhileOpen(t *testing.T) {
	t.Parallel()
	first := dbtest.New(t)
	second := dbtest.Open(t, first.Path())
	dir := dbtest.Must(os.Open(filepath.Dir(first.Path())))
	defer dir.Close()
	try := func(how int) error {
		return errors.Join(unix.Flock(int(dir.Fd()), how|unix.LOCK_NB), unix.Flock(int(dir.Fd()), unix.LOCK_UN))
	}
	for _, db := range []*rlite.DB{first, second} {
		dbtest.WantError(t, try(unix.LOCK_EX), unix.EWOULDBLOCK)
		dbtest.OK(errors.Join(try(unix.LOCK_SH), db.Close()))
	}
	dbtest.OK(try(unix.LOCK_EX))
}

// The handle that makes a backup keeps the checkpoint lock, so others cannot try for themselves.
func TestFailingCheckpointsOfAnotherHandleAreReported(t *testing.T) {
	db := dbtest.New(t, rlite.WithLogger(quiet))
	other := dbtest.Open(t, db.Path())
	finish := holdUp(func(p rlite.Progress) error { return db.Backup(background, db.Path()+".copy", p) })
	failpoint.Set(func(step string) error {
		if step == "bolt.commit" {
			return unix.EIO
		}
		return nil
	})
	err := other.Checkpoint(dbtest.Context(t))
	failpoint.Set(nil)
	dbtest.OK(errors.Join(other.Checkpoint(background), finish()))
	dbtest.WantError(t, err, unix.EIO, fmt.Sprint("process ", os.Getpid()))
}
