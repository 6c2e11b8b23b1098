package rlite_test

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/sample"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// change opens the database, runs fn and closes it.
func change(path string, fn func(*rlite.DB) error) {
	db := dbtest.Must(rlite.Open(path))
	dbtest.OK(errors.Join(fn(db), db.Close()))
}

func TestReadOnlyRefusesEveryChange(t *testing.T) {
	for _, inUse := range []bool{false, true} {
		path, ctx := filepath.Join(t.TempDir(), "db"), dbtest.Context(t)
		change(path, func(db *rlite.DB) error {
			return errors.Join(db.Queue("q").Create(ctx, 0), db.Queue("q").Put(ctx, []byte("item")), db.Semaphore("s").Create(ctx, 1),
				db.Durable("d").Create(ctx, pubsub.WithChannels("c")), db.Log("l").Create(ctx, pubsub.LogConfig{Channels: []string{"c"}}))
		})
		if inUse {
			dbtest.Open(t, path)
		}
		before := sample.Folder(path)
		db := dbtest.Must(rlite.Open(path, rlite.WithReadOnly()))
		second := func(_ any, err error) error { return err }
		for i, err := range []error{
			second(db.Publish(ctx, "c", nil)), second(db.Publish(ctx, "c", make([]byte, 8<<20))), second(db.Subscribe(ctx, "c")),
			second(db.Durable("d").Join(ctx)), second(db.Durable("d").Purge(ctx)), db.Durable("d").Delete(ctx),
			db.Durable("new").Create(ctx, pubsub.WithChannels("c")), db.Durable("d").Update(ctx, pubsub.WithChannels("other")),
			db.Log("l").Delete(ctx), db.Log("new").Create(ctx, pubsub.LogConfig{Channels: []string{"c"}}),
			db.Queue("q").Put(ctx, nil), second(db.Queue("q").Get(ctx)), db.Queue("q").Close(ctx), db.Queue("q").Delete(ctx),
			second(db.PriorityQueue("p").Update(ctx, 1, 1)), second(db.Mutex("m").Acquire(ctx)), db.Semaphore("s").Resize(ctx, 2),
			second(db.Endpoint("e").Call(ctx, nil)), second(db.Endpoint("e").Collect(ctx)),
			db.Checkpoint(ctx), db.Compact(ctx, nil), second(db.GC(ctx)),
		} {
			if !errors.Is(err, rlite.ErrReadOnly) {
				t.Errorf("call %d: %v", i, err)
			}
		}
		if info := dbtest.Must(db.Info(ctx)); info.Queues[0].Len != 1 {
			t.Errorf("info: %+v", info)
		}
		dbtest.OK(errors.Join(db.Check(ctx, nil), db.Backup(ctx, filepath.Join(t.TempDir(), "copy"), nil), db.Close()))
		if !inUse && !maps.Equal(before, sample.Folder(path)) {
			t.Error("the files have changed")
		}
		if _, err := db.Info(ctx); !errors.Is(err, rlite.ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
	}
	missing := filepath.Join(t.TempDir(), "db")
	if _, err := rlite.Open(missing, rlite.WithReadOnly()); !errors.Is(err, fs.ErrNotExist) || len(sample.Folder(missing)) > 0 {
		t.Errorf("opening a missing file: %v", err)
	}
}

func TestReadOnlyFollowsWritersAndLetsThemIn(t *testing.T) {
	path, ctx := filepath.Join(t.TempDir(), "db"), dbtest.Context(t)
	change(path, func(db *rlite.DB) error { return db.Log("l").Create(ctx, pubsub.LogConfig{Channels: []string{"c"}}) })
	reader := dbtest.Open(t, path, rlite.WithReadOnly())
	sizes := make(chan int, 4)
	go func() {
		for entry, err := range reader.Log("l").Follow(ctx, pubsub.FromStart) {
			if err != nil {
				return
			}
			sizes <- len(entry.Payload)
		}
	}()
	for n := range uint32(4) {
		writer := dbtest.Must(rlite.Open(path))
		dbtest.Must(writer.PriorityQueue("p").Update(ctx, n, n))
		dbtest.Must(writer.Publish(ctx, "c", make([]byte, n<<20)))
		if n < 2 {
			dbtest.OK(writer.Close())
		}
		if next := dbtest.Must(reader.PriorityQueue("p").Peek(ctx)); next.ID != n {
			t.Fatalf("after update %d, the next item is %d", n, next.ID)
		}
		select {
		case size := <-sizes:
			if size != int(n<<20) {
				t.Fatalf("entry %d has %d bytes", n, size)
			}
		case <-ctx.Done():
			t.Fatalf("entry %d never came", n)
		}
		dbtest.OK(writer.Close())
	}
}

func TestLongCheckGivesWayToAWriter(t *testing.T) {
	path, ctx := filepath.Join(t.TempDir(), "db"), dbtest.Context(t)
	change(path, func(db *rlite.DB) error {
		err := db.Queue("q").Create(ctx, 0)
		for range 2000 {
			err = errors.Join(err, db.Queue("q").Put(ctx, make([]byte, 4<<10)))
		}
		return err
	})
	reader, written := dbtest.Open(t, path, rlite.WithReadOnly()), make(chan error, 1)
	started := false
	dbtest.OK(reader.Check(ctx, func(_, _ int64) {
		if !started {
			started = true
			writer := dbtest.Must(rlite.Open(path))
			go func() { written <- errors.Join(writer.Queue("q").Put(ctx, nil), writer.Close()) }()
		}
		if len(written) == 0 {
			time.Sleep(50 * time.Millisecond) // makes the check last longer than the writer would wait
		}
	}))
	dbtest.OK(<-written)
}

func TestRestore(t *testing.T) {
	dir, ctx := t.TempDir(), dbtest.Context(t)
	path, backup := filepath.Join(dir, "db"), filepath.Join(t.TempDir(), "backup")
	change(path, func(db *rlite.DB) error {
		q := db.Queue("q")
		return errors.Join(q.Create(ctx, 0), q.Put(ctx, []byte("the saved item")), db.Backup(ctx, backup, nil), q.Put(ctx, []byte("later")))
	})
	dbtest.OK(errors.Join(os.Chmod(path, 0o660), os.Chmod(backup, 0o400)))
	saved, before := dbtest.Must(os.ReadFile(backup)), sample.Folder(path)

	damaged := filepath.Join(t.TempDir(), "damaged")
	for _, content := range [][]byte{bytes.ReplaceAll(saved, []byte("saved item"), []byte("waved item")), saved[:3<<12], []byte("text"), nil} {
		dbtest.OK(os.WriteFile(damaged, content, 0o600))
		if err := rlite.Restore(ctx, path, damaged, nil); !errors.Is(err, rlite.ErrCorrupt) && !errors.Is(err, rlite.ErrNotDatabase) {
			t.Errorf("restoring a damaged backup: %v", err)
		}
	}
	if err := rlite.Restore(ctx, path, path, nil); err == nil || !maps.Equal(before, sample.Folder(path)) {
		t.Fatalf("a refused restore has changed the files, or there was none: %v", err)
	}

	var user *rlite.DB // it opens the database while the backup is being copied
	var journal []byte
	err := rlite.Restore(ctx, path, backup, func(_, _ int64) {
		if user == nil {
			user = dbtest.Must(rlite.Open(path))
			dbtest.OK(user.Queue("q").Put(ctx, []byte("in the journal")))
			journal = dbtest.Must(os.ReadFile(path + "-journal"))
		}
	})
	if !errors.Is(err, rlite.ErrBusy) || dbtest.Must(user.Queue("q").Len(ctx)) != 3 {
		t.Errorf("restoring over a database in use: %v", err)
	}
	dbtest.OK(user.Close())

	for name, prepare := range map[string]func() error{
		"with a journal": func() error { return os.WriteFile(path+"-journal", journal, 0o600) },
		"overwritten":    func() error { return os.WriteFile(path, []byte("garbage"), 0) },
	} {
		dbtest.OK(errors.Join(prepare(), rlite.Restore(ctx, path, backup, nil)))
		if files := dbtest.Must(os.ReadDir(dir)); len(files) != 1 || dbtest.Must(os.Stat(path)).Mode() != 0o660 {
			t.Errorf("%s: the folder has %v", name, files)
		}
		change(path, func(db *rlite.DB) error {
			if items := dbtest.Must(db.Queue("q").GetBatch(ctx, 9)); len(items) != 1 || string(items[0]) != "the saved item" {
				t.Errorf("%s: the queue has %q", name, items)
			}
			return db.Check(ctx, nil)
		})
	}
	if !bytes.Equal(saved, dbtest.Must(os.ReadFile(backup))) {
		t.Error("the backup has changed")
	}
}
