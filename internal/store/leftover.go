package store

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// A foundChain is what recovery can use of a leftover journal.
type foundChain struct {
	frozen  []index.Frozen // the segments to apply, in order
	stamp   journal.Stamp  // after them
	journal uint64
	ours    bool   // it has a segment that continues the file, if only with entries for inboxes
	problem string // why the journal has more than that, if it has
}

const (
	notAJournal    = "it is damaged or not a journal"
	anotherJournal = "it does not continue this file"
	damagedJournal = "its last records are damaged or never reached the disk; the earlier ones are applied"
)

// readChain finds the longest run of valid records that continues a file in the state m.
func readChain(leftover journal.Leftover, m boltfile.Meta) (found foundChain, err error) {
	old, isFormat1 := leftover.Format1()
	switch {
	case isFormat1:
		return readFormat1(old, m)
	case old.Damaged || leftover.Foreign():
		return foundChain{problem: notAJournal}, nil
	}
	found.stamp = m.Stamp
	reached := map[journal.Stamp]bool{}
	for m.Format > 1 && !reached[found.stamp] {
		reached[found.stamp] = true
		next, end, err := nextSegment(leftover.Segments, m.Database, found.stamp)
		if err != nil {
			return found, err
		}
		if next != nil {
			found.frozen = append(found.frozen, index.Frozen{Log: next.Log[:end.Offset], First: next.First})
			found.stamp, found.journal = next.StampAt(end), next.Journal
		}
	}
	ends := leftover.Ends()
	for _, seg := range leftover.Segments {
		if end, listed := ends[seg.Seq]; listed && lastValid(seg).Offset >= end {
			delete(ends, seg.Seq)
		}
		ours := seg.Database == m.Database
		found.ours = found.ours || ours && reached[seg.Base]
		if folded := seg.Journal == m.Journal && seg.Base.Serial < m.Stamp.Serial; ours && (folded || reached[seg.Base]) {
			continue
		}
		if _, durable, err := probe(seg.Log, seg.First); durable || err != nil {
			if found.problem = anotherJournal; ours && (found.frozen != nil || seg.Journal == m.Journal) {
				found.problem = damagedJournal
			}
		}
	}
	if len(ends) > 0 && found.problem == "" {
		found.problem = damagedJournal
	}
	return found, nil
}

// nextSegment returns the segment with durable data that continues base, and where its
// records end, or nil if there is none.
//
// There may be several. A segment that was moved leaves a shorter twin. And a process that
// dies just before its commit leaves a valid record, which can make a segment seem durable
// although the next one was started as if it were not. The next one's label, if there is one,
// also says where the records really end.
func nextSegment(all []journal.Found, database [16]byte, base journal.Stamp) (next *journal.Found, end journal.Cursor, err error) {
	for i, seg := range all {
		if seg.Database != database || seg.Base != base {
			continue
		}
		if j := slices.IndexFunc(all, func(other journal.Found) bool { return other.Base.Nonce == seg.Nonce }); j >= 0 {
			seg.Log = seg.Log[:min(max(int(all[j].Base.End), journal.LabelSize), len(seg.Log))]
		}
		at, durable, err := probe(seg.Log, seg.First)
		if err != nil {
			return nil, end, err
		}
		if durable && (next == nil || next.Seq.Before(seg.Seq) || next.Seq == seg.Seq && end.Offset < at.Offset) {
			next, end = &all[i], at
		}
	}
	return next, end, nil
}

// probe returns where a segment's valid records end, and whether they hold durable data.
func probe(log []byte, first journal.Cursor) (end journal.Cursor, durable bool, err error) {
	return index.New(nil, index.Host{}).Load(index.Frozen{Log: log, First: first})
}

func lastValid(seg journal.Found) journal.Cursor {
	at := seg.First
	for ok := true; ok; {
		_, ok = at.Next(seg.Log)
	}
	return at
}

// readFormat1 is readChain for a journal of format 1.
func readFormat1(old journal.Format1, m boltfile.Meta) (found foundChain, err error) {
	ours := old.Database == m.Database
	switch {
	case ours && m.Format == 1 && old.Generation == m.Generation && old.Salt == m.Salt:
	case ours && m.Format == 1 && old.Generation+1 == m.Generation && old.Salt == m.PreviousSalt,
		ours && m.Format > 1 && old.Generation < m.Generation && m.Stamp.Serial == 0: // folded by the upgrade
		return found, nil
	default:
		if _, ok := old.First.Next(old.Log); ok {
			found.problem = anotherJournal
		}
		return found, nil
	}
	end, durable, err := probe(old.Log, old.First)
	if end.Offset < old.End {
		found.problem = damagedJournal
	}
	if durable {
		found.frozen = []index.Frozen{{Log: old.Log[:end.Offset], First: old.First}}
	}
	return found, err
}

// tornByPowerLoss reports whether a damaged meta page may belong to a commit that
// never finished, so that the state m in the other page is the latest. That needs a
// journal, because the journal's name is synced before any commit begins. And no label
// in the journal may be ahead of m, because a label names only finished commits.
func tornByPowerLoss(leftover journal.Leftover, m boltfile.Meta) bool {
	old, isFormat1 := leftover.Format1()
	ahead := isFormat1 && old.Database == m.Database && old.Generation > m.Generation
	for _, seg := range leftover.Segments {
		ahead = ahead || seg.Database == m.Database && seg.Generation > m.Generation
	}
	return leftover.Found && !ahead
}

// setAside keeps a copy of a journal that recovery is about to discard.
func (s *Store) setAside(leftover journal.Leftover, why string) error {
	name := s.path + boltfile.JournalSuffix + ".unapplied-" + time.Now().UTC().Format("20060102T150405.000000")
	err := boltfile.Build(name, s.fileInfo(), func(file *os.File) error {
		_, err := file.Write(leftover.File)
		return errors.Join(err, file.Sync())
	})
	if err == nil {
		err = journal.SyncDir(name)
	}
	if err != nil {
		return fmt.Errorf("set the journal aside, since %s: %w", why, err)
	}
	s.opts.Logger.Warn("rlite: journal set aside", "reason", why, "copy", name)
	return nil
}
