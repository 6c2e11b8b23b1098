package index

import (
	"slices"

	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// Every handle has to know where each inbox ends, but seldom needs another handle's messages. So a
// writer describes its bursts of messages in shared memory, and the others skip them.

const (
	// A writer describes its burst after every burstStep records, and starts another after maxBurst.
	burstStep = 32
	maxBurst  = 1024
	// leastSkip is how many bytes a handle must be behind to look for bursts.
	leastSkip = 2 << 10
)

// noteMessage extends this handle's burst by the record that it has just committed at from, which
// appends size bytes to a group.
func (x *Index) noteMessage(y *layer, from journal.Cursor, group, size uint32) {
	b := &x.burst
	if b.To != from || b.Seq != y.seg.Seq || b.Group != group || b.Count == maxBurst {
		b.Seq, b.From, b.Group, b.Count, b.Bytes = y.seg.Seq, from, group, 0, 0
	}
	if b.To, b.Count, b.Bytes = y.at, b.Count+1, b.Bytes+size; b.Count%burstStep == 0 {
		x.j.NoteBurst(b)
	}
}

// A skippedBurst is one that a layer has not replayed.
type skippedBurst struct {
	journal.Burst
	data []span // of its messages, once they have been needed
}

const skippedBit = 1 << 31

// replaySkipping is replay for a segment of the chain, and returns how many bytes it has skipped.
func (x *Index) replaySkipping(y *layer, limit uint32) (skipped uint32, err error) {
	stop := y.at.Offset + limit
	if y.seg.End-y.at.Offset >= leastSkip {
		x.bursts = x.j.Bursts(x.bursts[:0], y.seg.Seq, y.at.Offset, y.seg.End)
		for _, b := range x.bursts {
			if b.From.Offset >= stop {
				break
			}
			if err := x.replay(y, b.From.Offset, limit); err != nil {
				return skipped, err
			}
			if y.at == b.From && int(b.Group) < len(y.groups) && x.isForeign(y.groups[b.Group]) {
				x.skip(y, b)
				skipped, stop = skipped+b.To.Offset-b.From.Offset, stop+b.To.Offset-b.From.Offset
			}
		}
	}
	return skipped, x.replay(y, y.seg.End, stop-min(stop, y.at.Offset))
}

// isForeign reports whether all lists of g are the inboxes of other handles, and none occurs twice.
func (x *Index) isForeign(g *group) bool {
	slots := x.j.Slots()
	return !g.repeats && !slices.ContainsFunc(g.members, func(m member) bool {
		slot := m.part.list.liveSlot(slots)
		return !m.part.list.name.IsInbox() || slot != nil && journal.Owner(slot.Owner.Load()) == x.j.Self()
	})
}

func (x *Index) skip(y *layer, b journal.Burst) {
	x.flush()
	g := y.groups[b.Group]
	for i := range g.members {
		y.extendFrom(&g.members[i], skippedBit|uint32(len(y.skipped)), b.Count, uint64(b.Bytes))
	}
	volume := int64(len(g.members))*int64(b.Bytes) + int64(b.Count)*g.overhead
	x.addVolume(y, volume)
	x.appended += uint64(volume)
	y.at, y.skipped = b.To, append(y.skipped, skippedBurst{Burst: b})
}

// readSkipped returns the data of the messages in a skipped burst. Its caller holds the write lock.
func (y *layer) readSkipped(i uint32) []span {
	b := &y.skipped[i]
	if b.data != nil {
		return b.data
	}
	data := make([]span, 0, b.Count)
	for at := b.From; len(data) < cap(data); {
		start, ok := at.Next(y.log[:b.To.Offset])
		if !ok {
			dberr.Must(DamagedRecord(at.Offset))
		}
		d := codec.NewDecoderAt(y.log[:at.Offset], int(start))
		_, _ = d.Uint(), d.Uint() // the operation and the group
		data = append(data, readSpan(&d, false))
	}
	b.data = data
	return data
}
