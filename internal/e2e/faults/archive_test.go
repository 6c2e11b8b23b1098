package faults

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"syscall"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// The archive is the part of the commit log workload that has bodies and discards. Each
// commit gives one body to a row and to a list entry. The list keeps the latest few, and the
// rows are discarded a volume at a time. The note is
//
//	archived NUMBER
const (
	archiveRows store.Bucket = "archive"

	volumeSize, archiveKept = 5, 3
)

var archiveList = store.ListName{Bucket: "archive entries", Key: "all"}

func volumeKey(n int) []byte { return number(n / volumeSize) }

// archive makes the archive's next commit, and returns its number. With staged, the body is
// first written in transactions of its own.
func archive(ctx context.Context, s *store.Store, payload []byte, staged bool) (n int, err error) {
	var pin *store.Pin
	if staged {
		if pin, err = s.StageNow(ctx, payload, len(payload)/3+1); err != nil {
			return 0, err
		}
		defer pin.Release()
	}
	err = s.Add(ctx, len(payload), func(tx *store.Tx) error {
		list, body := tx.List(archiveList), tx.Body(payload, pin)
		n = int(list.Tail().Seq)
		tx.PutRow(archiveRows, store.Row{Key: append(volumeKey(n), number(n)...), Body: body})
		if list.AppendWith(body, number(n)); n >= archiveKept {
			list.Trim(list.Skip(list.Head()))
		}
		if n > 0 && n%volumeSize == 0 {
			tx.Discard(archiveRows, volumeKey(n-1))
		}
		return nil
	})
	return n, err
}

func (a *actor) archive(ctx context.Context, s *store.Store, payload func(messageID) []byte, staged bool) error {
	n, err := archive(ctx, s, payload(messageID{a.Life, a.rand.IntN(1e6)}), staged)
	if err == nil {
		a.note("archived", n)
	}
	return err
}

func writesArchive(ctx context.Context, a *actor) error {
	s, err := openStore(a.Path, a.SyncAlways)
	if err != nil {
		return err
	}
	var fault checkpointFault
	failpoint.Set(func(step string) error { return fault.at(step, rand.IntN(2) == 0, syscall.ENOSPC) })
	for left := a.rand.IntN(100); left > 0 && err == nil; left-- {
		payload := messageID.payload
		if a.rand.IntN(4) == 0 {
			payload = sized(a.rand.IntN(2 * smallJournal))
		}
		err = a.archive(ctx, s, payload, a.rand.IntN(2) == 0)
	}
	if closeErr := s.Close(); closeErr != nil {
		return closeErr
	}
	return err
}

// A checkpointFault fails the first commit of a checkpoint. After ENOSPC, the checkpoint goes
// on in small commits, each of which leaves a part of its segments in the file.
type checkpointFault struct{ armed atomic.Bool }

// at is called at each step. wanted says whether a checkpoint that begins now is to fail.
func (f *checkpointFault) at(step string, wanted bool, errno syscall.Errno) error {
	switch step {
	case "checkpoint.begun":
		f.armed.Store(wanted)
	case "checkpoint.folded":
		f.armed.Store(false)
	case "bolt.commit":
		if f.armed.Swap(false) {
			return errno
		}
	}
	return nil
}

// checkArchive verifies the archive. If complete, it must have every acknowledged commit.
func checkArchive(ctx context.Context, s *store.Store, h history, complete bool) error {
	return s.View(ctx, func(tx *store.Tx) (err error) {
		list, discarded := tx.List(archiveList), tx.Discarded(archiveRows)
		count, bodies := int(list.Tail().Seq), map[int]store.Body{}
		for _, n := range h.all("archived") {
			if complete && n.n[0] >= count {
				return fmt.Errorf("commit %d was acknowledged, and the archive has %d", n.n[0], count)
			}
		}
		read := func(body store.Body) {
			_, parseErr := parsePayload(tx.ReadBody(body))
			err = errors.Join(err, parseErr)
		}
		first := max(count-1, 0) / volumeSize * volumeSize
		for r := range tx.Rows(archiveRows, nil, nil) {
			if n := readNumber(r.Key[8:]); !discarded(r.Key) {
				if read(r.Body); n != first+len(bodies) {
					return fmt.Errorf("after %d commits the archive has the row %d", count, n)
				}
				bodies[n] = r.Body
			}
		}
		if len(bodies) != count-first || int(list.Len()) != min(count, archiveKept) {
			return fmt.Errorf("after %d commits the archive has %d rows and %d entries", count, len(bodies), list.Len())
		}
		for at := list.Head(); at != list.Tail(); {
			data, body, next := list.Entry(at)
			if n := int(at.Seq); readNumber(data) != n || n >= first && bodies[n] != body {
				return fmt.Errorf("the archive's entry %d does not go with its row", n)
			}
			read(body)
			at = next
		}
		return err
	})
}
