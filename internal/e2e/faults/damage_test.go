package faults

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite"
)

var (
	sampleMaps = []store.Bucket{"few", "one page", "many"} // inline, a leaf, a tree
	sampleList = store.ListName{Bucket: "entries", Key: "list"}
)

const sampleBodies store.Bucket = "with bodies"

// makeSample makes a closed database with every kind of page.
func makeSample(path string) {
	for round := range 2 { // so that some pages are free, and the two meta pages differ
		update(path, func(tx *store.Tx) {
			for i, rows := range []int{2, 30, 150} {
				for n := range rows {
					tx.Put(sampleMaps[i], number(n), fmt.Appendf(nil, "%40d", n+round))
				}
			}
			tx.List(sampleList).Append(bytes.Repeat([]byte{byte('a' + round)}, 3000))
			body := tx.Body(bytes.Repeat([]byte{byte('A' + round)}, 300), nil)
			tx.PutRow(sampleBodies, store.Row{Key: number(round), Body: body})
			tx.PutRow(sampleBodies, store.Row{Key: number(2 + round), Body: body})
		})
	}
}

// readSample checks the database and returns all of the sample's data.
func readSample(path string) (data string, err error) {
	s, err := openStore(path, false)
	if err != nil {
		return "", err
	}
	var all strings.Builder
	// Reading comes first: it must not crash on what Check would find.
	err = s.View(background, func(tx *store.Tx) error {
		for _, bucket := range sampleMaps {
			for key, value := range tx.Scan(bucket, nil) {
				fmt.Fprintf(&all, "%q %q %q\n", key, value, tx.Get(bucket, key))
			}
		}
		for r := range tx.Rows(sampleBodies, nil, nil) {
			all.Write(tx.ReadBody(r.Body))
		}
		list := tx.List(sampleList)
		for at := list.Head(); at != list.Tail(); {
			var entry []byte
			entry, at = list.At(at)
			all.Write(entry)
		}
		return nil
	})
	err = errors.Join(err, s.Check(background, nil), s.Close())
	return all.String(), err
}

// A damageTarget is a sound database to damage again and again.
type damageTarget struct {
	path, data string
	file       []byte
}

func newDamageTarget(dir string) damageTarget {
	s := damageTarget{path: filepath.Join(dir, "test.db")}
	makeSample(s.path)
	s.data, s.file = dbtest.Must(readSample(s.path)), dbtest.Must(os.ReadFile(s.path))
	return s
}

// damage changes one byte, which must be reported or do no harm.
func (s damageTarget) damage(t *testing.T, at int, mask byte) (reported bool) {
	file := bytes.Clone(s.file)
	file[at] ^= mask
	write(s.path, string(file))
	data, err := readSample(s.path)
	switch {
	case err == nil && data != s.data:
		t.Errorf("byte %d of page %d, xor %#x: the data has changed and nothing says so", at%4096, at/4096, mask)
	case err != nil && !errors.Is(err, rlite.ErrCorrupt) && !errors.Is(err, rlite.ErrNotDatabase):
		t.Errorf("byte %d of page %d, xor %#x: %v", at%4096, at/4096, mask, err)
	}
	return err != nil
}

// The flips go where the structure is: the start of each page, and buckets' names.
func TestFlippedBitInDatabase(t *testing.T) {
	t.Parallel()
	s, random := newDamageTarget(t.TempDir()), rand.New(rand.NewPCG(*seed, 4))
	var tried, reported int
	for at := range s.file {
		page := s.file[at/4096*4096:][:4096]
		naming := bytes.Contains(page, []byte("one page")) && at%4096 < 600
		if !naming && at%4096 >= 80 || page[8] == 0 {
			continue
		}
		for bit := range 8 {
			count := at%4096 == 10
			if *thorough || count && page[10]&(1<<bit) != 0 || random.IntN(80) == 0 {
				if tried++; s.damage(t, at, 1<<bit) {
					reported++
				}
			}
		}
	}
	if t.Logf("%d flips, %d reported, the rest harmless", tried, reported); reported == 0 {
		t.Error("no flip was reported")
	}
}

func FuzzDamagedDatabase(f *testing.F) {
	s := newDamageTarget(f.TempDir())
	f.Add(uint8(0), uint16(16), byte(1))
	f.Add(uint8(5), uint16(10), byte(0xff))
	f.Fuzz(func(t *testing.T, page uint8, at uint16, mask byte) {
		s.damage(t, (int(page)*4096+int(at)%4096)%len(s.file), mask)
	})
}

// makeCrashed leaves the files as a kill would, with a commit log of commits that are all
// in the journal. It returns the offset in that file at which each ends.
func makeCrashed(path string, commits int) (ends []int) {
	s := dbtest.Must(store.Open(path, store.Options{JournalSize: 8 * smallJournal, Logger: quiet}))
	for range commits {
		_, _, err := enter(background, s, 1)
		dbtest.OK(errors.Join(err, s.View(background, func(tx *store.Tx) error {
			ends = append(ends, journal.HeaderSize+int(tx.Stats().JournalUsed))
			return nil
		})))
	}
	database, log := dbtest.Must(os.ReadFile(path)), dbtest.Must(os.ReadFile(path+"-journal"))
	dbtest.OK(s.Close())
	write(path, string(database))
	write(path+"-journal", string(log))
	return ends
}

// recoverCommitLog opens and checks the database, and returns the number of commits in its
// commit log and the journal that was set aside, if one was.
func recoverCommitLog(t *testing.T, path string) (count int, aside []byte) {
	t.Helper()
	var log strings.Builder
	s, err := store.Open(path, store.Options{JournalSize: smallJournal, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	if err != nil {
		t.Fatal(err)
	}
	count, _, err = readCommitLog(background, s)
	if err = errors.Join(err, s.Check(background, nil), s.Close()); err != nil {
		t.Fatal(err)
	}
	for _, name := range dbtest.Must(filepath.Glob(path + "-journal.unapplied-*")) {
		if aside = dbtest.Must(os.ReadFile(name)); !strings.Contains(log.String(), filepath.Base(name)) {
			t.Errorf("the log does not tell of %s: %q", name, log.String())
		}
		dbtest.OK(os.Remove(name))
	}
	return count, aside
}

// Recovery keeps the commits before the damage, and sets a copy of the journal aside.
func TestDamagedJournal(t *testing.T) {
	t.Parallel()
	const commits = 8
	path, random := newPath(t), rand.New(rand.NewPCG(*seed, 5))
	ends := makeCrashed(path, commits)
	database, sound := dbtest.Must(os.ReadFile(path)), dbtest.Must(os.ReadFile(path+"-journal"))
	places := []int{0, 8, 16, 256, 384, 385, journal.HeaderSize, journal.HeaderSize + 40, ends[commits-1] - 1, ends[commits-1], len(sound) - 1}
	for range 20 {
		places = append(places, journal.HeaderSize+random.IntN(ends[commits-1]-journal.HeaderSize))
	}
	for _, at := range places {
		whole := 0 // commits before at
		for whole < commits && ends[whole] <= at {
			whole++
		}
		try := func(how string, damaged []byte, want int) {
			write(path, string(database))
			write(path+"-journal", string(damaged))
			count, aside := recoverCommitLog(t, path)
			if count != want || want < commits && len(damaged) >= journal.HeaderSize && !bytes.Equal(aside, damaged) {
				t.Errorf("%s at %d: %d commits are left, want %d; %d of %d bytes were set aside", how, at, count, want, len(aside), len(damaged))
			}
		}
		try("cut", sound[:at], whole)
		flipped := bytes.Clone(sound)
		if flipped[at] ^= 1 << random.IntN(8); at < journal.HeaderSize {
			whole = commits // nothing in the header is trusted
		}
		try("flipped", flipped, whole)
	}
}

// A handle that has read a record already must not carry later damage to it into
// bbolt, where it would get a new checksum.
func TestJournalDamagedInUse(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	s := dbtest.Must(openStore(path, false))
	for range 2 {
		_, _, err := enter(background, s, 1)
		dbtest.OK(err)
	}
	edit(path+"-journal", func(data []byte) { data[bytes.Index(data, filler(1, 2))] ^= 1 })
	dbtest.WantError(t, s.Checkpoint(background), rlite.ErrCorrupt, "journal")
	dbtest.WantError(t, s.Check(background, nil), rlite.ErrCorrupt, "journal")
	dbtest.WantError(t, s.Close(), rlite.ErrCorrupt, "journal")
	if count, aside := recoverCommitLog(t, path); count != 1 || aside == nil {
		t.Errorf("%d commits are left and %d bytes set aside", count, len(aside))
	}
}

func TestHeaderDamagedInUse(t *testing.T) {
	t.Parallel()
	db := dbtest.New(t)
	flip := func(data []byte) { data[0] ^= 1 }
	edit(db.Path()+"-journal", flip)
	_, err := rlite.Open(db.Path())
	dbtest.WantError(t, err, rlite.ErrCorrupt, "header", "open it again")
}

// bbolt would fall back on its other meta page, and so lose a checkpoint in silence.
func TestDamagedMetaPageIsNotAPowerLoss(t *testing.T) {
	t.Parallel()
	for _, crashed := range []bool{false, true} {
		path := newPath(t)
		if makeSample(path); crashed {
			makeCrashed(path, 2)
		}
		edit(path, func(data []byte) {
			const txid = 64
			if data[txid] < data[4096+txid] {
				data = data[4096:]
			}
			data[40] ^= 1
		})
		dbtest.WantError(t, judge(path, func(context.Context, *rlite.DB) error { return nil }), rlite.ErrCorrupt, "meta page")
	}
}
