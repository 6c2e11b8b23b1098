package faults

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
)

func check(path string) error {
	return judge(path, func(context.Context, *rlite.DB) error { return nil })
}

func TestCheckFindsDamageInTheFile(t *testing.T) {
	t.Parallel()
	inBolt := func(fn func(*bolt.Tx) error) func(string) {
		return func(path string) { withBolt(path, nil, fn) }
	}
	dropFirst := func(bucket store.Bucket) func(string) {
		return inBolt(func(tx *bolt.Tx) error {
			c := tx.Bucket([]byte(bucket)).Cursor()
			c.First()
			return c.Delete()
		})
	}
	inPages := func(kind byte, change func(page []byte)) func(string) {
		return func(path string) {
			edit(path, func(data []byte) {
				for ; len(data) > 0; data = data[4096:] {
					if data[8] == kind {
						change(data[:4096])
					}
				}
			})
		}
	}
	put := func(bucket store.Bucket, key, value string) func(string) {
		return inBolt(func(tx *bolt.Tx) error {
			return putWithChecksum(dbtest.Must(tx.CreateBucketIfNotExists([]byte(bucket))), key, value)
		})
	}
	setFirst := func(bucket store.Bucket, value string) func(string) {
		return inBolt(func(tx *bolt.Tx) error {
			key, _ := tx.Bucket([]byte(bucket)).Cursor().First()
			return putWithChecksum(tx.Bucket([]byte(bucket)), string(key), value)
		})
	}
	const branch, leaf, freelist = 0x01, 0x02, 0x10
	for name, c := range map[string]struct {
		damage func(path string)
		says   string
	}{
		"a value":                        {inBolt(func(tx *bolt.Tx) error { return tx.Bucket([]byte("many")).Put(number(70), []byte("changed")) }), "fails its checksum"},
		"a list without its first chunk": {dropFirst(sampleList.Bucket), "gap"},
		"chunks without their list":      {dropFirst("lists"), "belong to no list"},
		"a stray chunk":                  {inBolt(func(tx *bolt.Tx) error { return putWithChecksum(tx.Bucket([]byte(sampleList.Bucket)), "stray", "x") }), "belong to no list"},
		"a list's ends": {inBolt(func(tx *bolt.Tx) error {
			key, _ := tx.Bucket([]byte("lists")).Cursor().First()
			return putWithChecksum(tx.Bucket([]byte("lists")), string(key), "\x05")
		}), "malformed"},
		"a count too low":                 {setFirst(boltfile.RefBucket, "\x01"), "has 2 references, and counts 1"},
		"a count too high":                {setFirst(boltfile.RefBucket, "\x03"), "has 2 references, and counts 3"},
		"no count":                        {dropFirst(boltfile.RefBucket), "has 2 references, and counts 0"},
		"a reference that is gone":        {dropFirst(sampleBodies), "and counts 2"},
		"a body without its chunk":        {dropFirst(boltfile.BodyBucket), "missing or incomplete"},
		"a body's chunk cut short":        {setFirst(boltfile.BodyBucket, "short"), "missing or incomplete"},
		"a body that is not even garbage": {put(boltfile.BodyBucket, "12345678\x00\x00\x00\x01", "x"), "belongs to no row or list"},
		"a body's key":                    {put(boltfile.BodyBucket, "short", "x"), "malformed key"},
		"garbage of no kind":              {put(boltfile.GarbageBucket, "?", ""), "malformed key"},
		"garbage of no body":              {put(boltfile.GarbageBucket, "b1", ""), "malformed key"},
		"a value larger than a chunk":     {put("many", "large", string(make([]byte, 2*boltfile.ChunkSize))), "larger than a chunk"},
		"the meta bucket":                 {inBolt(func(tx *bolt.Tx) error { return tx.Bucket([]byte("meta")).Delete([]byte("id")) }), "incomplete"},
		"a bucket's name": {func(path string) {
			edit(path, func(data []byte) { copy(data, bytes.ReplaceAll(data, []byte("one page"), []byte("one pagd"))) })
		}, "name"},
		"a branch that leads to itself": {inPages(branch, func(page []byte) { copy(page[24:32], page[:8]) }), "used twice"},
		"a branch's key":                {inPages(branch, func(page []byte) { page[32+int(page[32])] = 0xff }), "key"},
		"a leaf's count":                {inPages(leaf, func(page []byte) { page[10]-- }), "page"},
		"a free page in use":            {inPages(freelist, func(page []byte) { page[16] = 1 }), "used twice"},
		"a page that is lost":           {inPages(freelist, func(page []byte) { page[10] = 0 }), "unreachable"},
	} {
		t.Run(name, func(t *testing.T) {
			path := newPath(t)
			makeSample(path)
			db := dbtest.Must(rlite.Open(path))
			defer db.Close()
			dbtest.OK(db.Check(background, nil))
			c.damage(path)
			dbtest.WantError(t, db.Check(background, nil), rlite.ErrCorrupt, c.says)
			// A backup that cannot be restored is worse than none.
			dbtest.WantError(t, db.Backup(background, path+".copy", nil), rlite.ErrCorrupt)
			wantFiles(t, path, "test.db", "test.db-journal")
		})
	}
}

func TestCheckFindsBucketsThatDisagree(t *testing.T) {
	t.Parallel()
	topic := func(name, id string) []byte { return append(store.AppendField(nil, name), id...) }
	stranger := strings.Repeat("a", 40)
	for name, c := range map[string]struct {
		damage func(tx *store.Tx, id string)
		says   string
	}{
		"no channel row":       {func(tx *store.Tx, id string) { tx.Delete("subscribers", topic("news", id)) }, "and subscribers does not"},
		"no pattern row":       {func(tx *store.Tx, id string) { tx.Delete("psubscribers", topic("n*", id)) }, "and psubscribers does not"},
		"no subscription":      {func(tx *store.Tx, id string) { tx.Delete("subscriptions", []byte(id+"cnews")) }, "and subscriptions does not"},
		"a stranger's pattern": {func(tx *store.Tx, _ string) { tx.Put("psubscribers", topic("x", stranger), nil) }, "and subscriptions does not"},
		"no record":            {func(tx *store.Tx, id string) { tx.Delete("subscriptions", []byte(id)) }, "no subscriber"},
		"a malformed record":   {func(tx *store.Tx, id string) { tx.Put("subscriptions", []byte(id), []byte{1}) }, "malformed record"},
		"not a reply": {func(tx *store.Tx, id string) {
			raw, _ := store.ParseID([]byte(id))
			tx.FanOut(tx.NewFanout([]store.Target{{List: store.Address{ID: raw}.Inbox("messages")}}), []byte("junk"))
		}, "not a reply"},
	} {
		t.Run(name, func(t *testing.T) {
			db := dbtest.Must(rlite.Open(newPath(t)))
			defer db.Close()
			sub := dbtest.Must(db.Subscribe(background, "news"))
			dbtest.OK(errors.Join(sub.PSubscribe(background, "n*"), db.Check(background, nil)))
			update(db.Path(), func(tx *store.Tx) { c.damage(tx, sub.ID()) })
			dbtest.WantError(t, db.Check(background, nil), rlite.ErrCorrupt, c.says) // in the journal
			dbtest.OK(db.Checkpoint(background))
			dbtest.WantError(t, db.Check(background, nil), rlite.ErrCorrupt, c.says) // in bbolt
		})
	}
}

func TestCheckFindsMissingBodyOfAJournalledRow(t *testing.T) {
	t.Parallel()
	db := dbtest.Must(rlite.Open(newPath(t)))
	defer db.Close()
	update(db.Path(), func(tx *store.Tx) {
		tx.PutRow(sampleBodies, store.Row{Key: number(0), Body: store.Body{ID: 7, Size: 9}})
	})
	dbtest.WantError(t, db.Check(background, nil), rlite.ErrCorrupt, "body 7", "missing")
}

func TestMaintenanceWhileInUse(t *testing.T) {
	t.Parallel()
	s := newFixture(t).addClients()
	commitLog := dbtest.Must(openStore(s.part.Path, false))
	var acked atomic.Int64
	var writer sync.WaitGroup
	ctx, stop := context.WithCancel(background)
	defer stop()
	writer.Go(func() {
		for ctx.Err() == nil {
			n, _, err := enter(background, commitLog, 1)
			dbtest.OK(errors.Join(err, s.publish()))
			acked.Store(int64(n))
		}
	})
	db := dbtest.Must(rlite.Open(s.part.Path, s.part.options()...))
	for range 4 {
		before, backup := acked.Load(), newPath(t)
		testproc.Eventually(t, "the commit log grows", func() bool { return acked.Load() > before })
		dbtest.OK(errors.Join(db.Backup(background, backup, nil), db.Compact(background, nil), db.Check(background, nil)))
		wantFiles(t, backup, "test.db")
		if count, _ := recoverCommitLog(t, backup); int64(count) <= before {
			t.Errorf("the backup ends at commit %d, and %d was acknowledged before it", count, before+1)
		}
		dbtest.OK(check(backup))
	}
	stop()
	writer.Wait()
	dbtest.OK(errors.Join(commitLog.Close(), db.Close()))
	s.end()
}

func TestRestoreOverLeftoverJournal(t *testing.T) {
	t.Parallel()
	path, backup := newPath(t), newPath(t)
	makeCrashed(path, 3)
	dbtest.OK(judge(path, func(ctx context.Context, db *rlite.DB) error { return db.Backup(ctx, backup, nil) }))
	// The second time, the journal is that of the backup itself, restored before.
	for round := range 2 {
		makeCrashed(path, 2)
		leftover := dbtest.Must(os.ReadFile(path + "-journal"))
		write(path, string(dbtest.Must(os.ReadFile(backup))))
		if count, aside := recoverCommitLog(t, path); count != 3 || !bytes.Equal(aside, leftover) {
			t.Fatalf("round %d: %d commits, want the backup's 3; %d bytes were set aside", round, count, len(aside))
		}
		write(path, string(dbtest.Must(os.ReadFile(backup))))
	}
}

func TestBackupOverwritesNothing(t *testing.T) {
	t.Parallel()
	db, target := dbtest.New(t), newPath(t)
	dbtest.WantError(t, db.Backup(background, db.Path(), nil), fs.ErrExist)
	dbtest.WantError(t, db.Backup(background, target+"/missing/copy", nil), fs.ErrNotExist)
	dbtest.WantError(t, db.Backup(background, target, func(_, _ int64) { write(target, "came first") }), fs.ErrExist)
	if wantFiles(t, target, "test.db"); string(dbtest.Must(os.ReadFile(target))) != "came first" {
		t.Error("the file that came first was overwritten")
	}
}

func TestBackupClearsUpAfterAKilledOne(t *testing.T) {
	t.Parallel()
	s := newFixture(t).addClients()
	db, dir := s.publisher.db, filepath.Dir(s.part.backupPath())
	child := s.holdAt("backup/backup.built")
	before := contents(s.part.Record)
	dbtest.OK(errors.Join(db.Backup(background, dir+"/second", nil), os.Remove(dir+"/second")))
	if delete(before, "record"); len(before) == 0 || len(filesBeside(s.part.Record)) != len(before)+1 {
		t.Errorf("a backup in progress had %d files, and now there are %q", len(before), filesBeside(s.part.Record))
	}
	child.Kill()
	dbtest.OK(db.Backup(background, dir+"/second", nil))
	wantFiles(t, s.part.Record, "record", "second")
	s.end()
}

func TestCompactGivesSpaceBack(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	makeSample(path)
	want := dbtest.Must(readSample(path))
	db := dbtest.Open(t, path)
	update(path, func(tx *store.Tx) { tx.Put("bulk", number(0), make([]byte, 8<<20)) })
	update(path, func(tx *store.Tx) { tx.Delete("bulk", number(0)) })
	var done, total int64
	dbtest.OK(db.Compact(background, func(d, t int64) { done, total = d, t }))
	if size := dbtest.Must(os.Stat(path)).Size(); size > 100<<10 || done != total || total == 0 {
		t.Errorf("the file has %d bytes, and progress ended at %d of %d", size, done, total)
	}
	if dbtest.Must(readSample(path)) != want {
		t.Error("the data has changed")
	}
}

func TestCancelledMaintenanceLeavesNothing(t *testing.T) {
	t.Parallel()
	db := dbtest.New(t)
	update(db.Path(), func(tx *store.Tx) {
		for n := range 3 { // progress is reported between them
			tx.Put("bulk", number(n), make([]byte, 5<<20))
		}
	})
	for name, run := range map[string]func(context.Context, rlite.Progress) error{
		"Check": db.Check, "Compact": db.Compact,
		"Backup": func(ctx context.Context, p rlite.Progress) error { return db.Backup(ctx, db.Path()+".copy", p) },
	} {
		ctx, cancel := context.WithCancel(background)
		dbtest.WantError(t, run(ctx, func(_, _ int64) { cancel() }), context.Canceled)
		if cancel(); len(filesBeside(db.Path())) != 2 {
			t.Errorf("%s left %q", name, filesBeside(db.Path()))
		}
	}
}
