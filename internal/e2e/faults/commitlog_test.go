package faults

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
)

// The commit log workload works on the store itself, with maps, a list and ids. Its whole
// content follows from the number of commits and from who made the latest few, so anything
// but a prefix of the commits shows. The note is
//
//	committed NUMBER ID
var _ = register(workload{
	name:           "commitlog",
	roles:          []func(context.Context, *actor) error{writesCommitLog, writesCommitLog, writesArchive, maintains},
	afterKills:     func(ctx context.Context, db *rlite.DB, h history) error { return checkCommitLog(ctx, db, h, true) },
	afterPowerLoss: checkCommitLog,
})

// commitLogRows has "count", and the authors of the latest commitLogKept commits.
const commitLogRows store.Bucket = "commitlog"

const commitLogKept = 12

var (
	commitLogList = store.ListName{Bucket: "commitlog entries", Key: "all"}
	countKey      = []byte("count")
)

func number(n int) []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }

func readNumber(value []byte) int {
	if len(value) != 8 {
		return 0
	}
	return int(binary.BigEndian.Uint64(value))
}

func openStore(path string, syncAlways bool) (*store.Store, error) {
	return store.Open(path, store.Options{JournalSize: smallJournal, BusyTimeout: testproc.Patience, SyncAlways: syncAlways, Logger: quiet})
}

// enter makes the commit log's next commit, and returns its number and a new id.
func enter(ctx context.Context, s *store.Store, author int) (n, id int, err error) {
	err = s.Update(ctx, func(tx *store.Tx) error {
		id, n = int(tx.NextID(1)), readNumber(tx.Get(commitLogRows, countKey))+1
		tx.Put(commitLogRows, countKey, number(n))
		tx.Put(commitLogRows, number(n), number(author))
		list := tx.List(commitLogList)
		if list.Append(filler(author, n)); n > commitLogKept {
			tx.Delete(commitLogRows, number(n-commitLogKept))
			list.Trim(list.Skip(list.Head()))
		}
		return nil
	})
	return n, id, err
}

// readCommitLog verifies the commit log, and returns the number of commits and the authors
// of the latest.
func readCommitLog(ctx context.Context, s *store.Store) (count int, authors map[int]int, err error) {
	err = s.View(ctx, func(tx *store.Tx) error {
		count, authors = readNumber(tx.Get(commitLogRows, countKey)), map[int]int{}
		for key, value := range tx.Scan(commitLogRows, []byte{0}) {
			authors[readNumber(key)] = readNumber(value)
		}
		list, kept := tx.List(commitLogList), min(count, commitLogKept)
		if len(authors) != kept || int(list.Len()) != kept || int(list.Tail().Seq) != count {
			return fmt.Errorf("after %d commits the commit log has the rows %v and the entries %v to %v", count, authors, list.Head(), list.Tail())
		}
		for at := list.Head(); at != list.Tail(); {
			var entry []byte
			entry, at = list.At(at)
			if author, ok := authors[int(at.Seq)]; !ok || !bytes.Equal(entry, filler(author, int(at.Seq))) {
				return fmt.Errorf("the commit log's entry %d does not go with its row", at.Seq)
			}
		}
		return nil
	})
	return count, authors, err
}

func writesCommitLog(ctx context.Context, a *actor) error {
	s, err := openStore(a.Path, a.SyncAlways)
	if err != nil {
		return err
	}
	for left := a.rand.IntN(300); left > 0 && err == nil; left-- {
		var n, id int
		if n, id, err = enter(ctx, s, a.Life); err == nil {
			a.note("committed", n, id)
		}
	}
	if closeErr := s.Close(); closeErr != nil {
		return closeErr
	}
	return err
}

// maintains does one of an operator's tasks.
func maintains(ctx context.Context, a *actor) error {
	// Each lets a checkpoint happen in its middle, whatever the others are doing.
	var once sync.Once
	var err error
	checkpoint := func(_, _ int64) { once.Do(func() { err = a.db.Checkpoint(ctx) }) }
	failure := maintain(ctx, a, checkpoint)
	return errors.Join(failure, err)
}

func maintain(ctx context.Context, a *actor, progress rlite.Progress) error {
	switch a.rand.IntN(4) {
	case 0:
		return a.db.Compact(ctx, progress)
	case 1:
		return a.db.Check(ctx, progress)
	case 2:
		before, path := a.history(), fmt.Sprint(a.backupPath(), a.Life)
		if err := a.db.Backup(ctx, path, progress); err != nil {
			return err
		}
		return judge(path, func(ctx context.Context, db *rlite.DB) error { return checkCommitLog(ctx, db, before, true) })
	}
	return a.db.Checkpoint(ctx)
}

func checkCommitLog(ctx context.Context, db *rlite.DB, h history, complete bool) (err error) {
	s, err := openStore(db.Path(), false)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	count, authors, err := readCommitLog(ctx, s)
	if err != nil {
		return err
	}
	if err := checkArchive(ctx, s, h, complete); err != nil {
		return err
	}
	_, nextID, err := enter(ctx, s, 0)
	if err != nil {
		return err
	}
	noted := map[int]bool{}
	for _, n := range h.all("committed") {
		commit, id := n.n[0], n.n[1]
		author, kept := authors[commit]
		switch {
		case noted[commit] || kept && author != n.life:
			return fmt.Errorf("commit %d was made twice", commit)
		case complete && commit > count:
			return fmt.Errorf("commit %d was acknowledged, and the commit log ends at %d", commit, count)
		case id >= nextID:
			return fmt.Errorf("the id %d comes after %d", nextID, id)
		}
		noted[commit] = true
	}
	return nil
}
