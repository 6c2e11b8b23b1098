package faults

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
)

// These power losses are aimed at moments that chance seldom hits.

func verifyOutages(t *testing.T, outages []outage, synced bool) {
	t.Helper()
	if len(outages) == 0 {
		t.Fatal("the power was never lost")
	}
	scratch := newPath(t)
	for i, o := range outages {
		o.image.writeTo(filepath.Dir(scratch))
		err := judge(scratch, func(ctx context.Context, db *rlite.DB) error {
			return checkCommitLog(ctx, db, decodeHistory(o.record), synced)
		})
		if err != nil {
			t.Fatalf("power loss %d, before %s, leaving %s: %v", i, o.before, o.image, err)
		}
	}
}

func watchFixture(s *fixture) *machine {
	m := &machine{disk: newDisk(filepath.Dir(s.part.Path)), random: rand.New(rand.NewPCG(*seed, 3)), calls: map[string]int{}}
	s.t.Cleanup(m.disk.close)
	return m
}

// syncedOnly is the outage in which nothing survives that was not synced.
func (m *machine) syncedOnly(p part, before string) (o outage) {
	m.do(func() { o = outage{m.disk.cut(m.random, 0), dbtest.Must(os.ReadFile(p.Record)), before} })
	return o
}

// Each of bbolt's commits is cut in the middle of its meta page: those of recovery,
// of checkpoints and of Close.
func TestPowerLossTearsMetaPage(t *testing.T) {
	t.Parallel()
	for _, synced := range []bool{false, true} {
		t.Run(fmt.Sprint("SyncAlways=", synced), func(t *testing.T) {
			s := newFixture(t)
			s.part.SyncAlways, s.part.NoMove = synced, true
			m, p := watchFixture(s), s.part
			var outages []outage
			meta := -1 // the offset of the meta page that was last written, until it is synced
			s.launch = intercept(t, func(c *call) verdict {
				file, _ := os.Readlink(c.file())
				switch {
				case file != p.Path:
				case c.name() == "pwrite" && c.args[3] < 2*pageSize:
					meta = int(c.args[3])
				case c.isSync() && meta >= 0:
					o := m.syncedOnly(p, "the sync of a meta page")
					copy(o.image["test.db"][meta:meta+70], dbtest.Must(os.ReadFile(p.Path))[meta:])
					m.do(func() { outages, meta = append(outages, o), -1 })
				}
				return m.decide(c)
			})
			s.holdAt("subscribe/commit.done").Kill()
			s.visit("")
			m.do(func() { verifyOutages(t, outages, synced) })
		})
	}
}

// A process dies with its work in the files but not on disk. The next builds on that
// work, and then the power goes.
func TestPowerLossAfterKill(t *testing.T) {
	t.Parallel()
	for _, place := range []string{"open/create.renamed", "checkpoint/checkpoint.folded", "tight/fold.partial", "move/segment.moving", "compact/compact.renamed", "close/close.folded"} {
		t.Run(place, func(t *testing.T) {
			s := newFixture(t)
			s.part.NoMove = !strings.HasPrefix(place, "move/")
			m, p := watchFixture(s), s.part
			s.launch = intercept(t, m.decide)
			s.holdAt(place).Kill()
			child := s.launch(bulkWriter.Command(s.nextPart().encode()))
			child.Expect("committed")
			o := m.syncedOnly(p, "anything more")
			if child.Kill(); !slices.Contains(bulkRows(t, o.image), "large") {
				t.Error("an acknowledged transaction larger than a segment is lost")
			}
			verifyOutages(t, []outage{o}, true)
		})
	}
}

// bulkWriter commits one row that is larger than a segment.
var bulkWriter = testproc.NewRole("bulk writer", func(args []string) error {
	s := dbtest.Must(openStore(decodePart(args[0]).Path, true))
	dbtest.OK(s.Update(background, func(tx *store.Tx) error {
		tx.Put("bulk", []byte("large"), make([]byte, 2*smallJournal))
		return nil
	}))
	fmt.Println("committed")
	testproc.Hear()
	return nil
})

func bulkRows(t *testing.T, img image) (keys []string) {
	path := newPath(t)
	img.writeTo(filepath.Dir(path))
	update(path, func(tx *store.Tx) {
		for key := range tx.Scan("bulk", nil) {
			keys = append(keys, string(key))
		}
	})
	return keys
}
