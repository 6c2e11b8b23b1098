package index

import (
	"encoding/binary"

	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// An Appender commits a stream of messages for one group of inboxes, each as [Index.CommitMessage] would,
// for as long as nobody else commits. Room for all of them is found when it is opened.
//
// It does not update the index, which later replays or skips its records as it does those of other handles.
// Its user holds the write lock.
type Appender struct {
	j     *journal.Journal
	layer *layer       // the one that was active when the appender was opened
	tail  journal.Mark // after its latest record, or 0 if it is not open
	burst journal.Burst

	end              uint32 // the offset up to which it may write
	volume           int64  // how many more bytes it may append to lists, with each copy counted
	copies, overhead int64  // of the group

	start []byte // of a record, up to the payload
	size  uint32 // of the data in such a record
}

// appenderBytes is the most that an appender writes before the index has to catch up.
const appenderBytes = 64 << 10

// Appender returns the index's one appender.
func (x *Index) Appender() *Appender { return &x.appender }

// OpenAppender opens the appender at the journal's tail, unless the active segment does not know the group yet.
// It may append what is left of the allowance, and may add up to cost to [Index.Cost]. [Appender.SetHead]
// comes next.
func (x *Index) OpenAppender(g *Group, room Allowance, cost int64) (opened bool) {
	y, a := x.active, &x.appender
	if g.layer != y.id {
		return false
	}
	members, fast := y.groups[g.number], a.burst.Bytes >= appenderBytes/4
	*a = Appender{
		j: x.j, layer: y, tail: x.tail, burst: journal.Burst{Seq: y.seg.Seq, From: y.at, To: y.at, Group: uint32(g.number)},
		end:    uint32(min(int(y.at.Offset)+appenderBytes, len(y.seg.Log)-y.headroom)),
		volume: min(int64(room.until-x.appended), int64(x.j.SegmentSize())-y.volume, volumeCosting(cost)),
		copies: int64(len(members.members)), overhead: members.overhead, start: a.start,
	}
	if fast {
		x.j.Prepare(&y.seg, y.at.Offset, a.end)
	}
	return true
}

// IsOpen reports whether the journal still ends with the appender's latest record.
func (a *Appender) IsOpen() bool { return a.tail != 0 && a.j.Tail() == a.tail && a.layer.seg.Intact() }

// SetHead sets what the data of the next messages starts with, and how many more bytes it has.
func (a *Appender) SetHead(head []byte, more int) {
	a.size = uint32(len(head) + more)
	a.start = append(appendFanOut(a.start[:0], uint64(a.burst.Group), int(a.size)), head...)
}

// Commit commits one message, whose parts have as many bytes as SetHead was told. If the appender's room is
// used up, it writes nothing and returns false. It commits with [journal.StoreUnfenced].
func (a *Appender) Commit(payload, tail []byte) (done bool, err error) {
	b, y := &a.burst, a.layer
	at, volume := b.To.Offset+journal.RecordHeader, a.copies*int64(a.size)+a.overhead
	if int(at)+len(a.start)+len(payload)+len(tail) > int(a.end) || volume > a.volume {
		if b.Count > 0 { // so that nobody need replay the last few either
			a.j.NoteBurst(b)
		}
		return false, nil
	}
	committed, err := a.j.CommitParts(&y.seg, &b.To, at, a.start, payload, tail)
	if err != nil {
		return false, err
	}
	a.tail, a.volume, y.own = committed, a.volume-volume, y.own+volume
	if b.Count, b.Bytes = b.Count+1, b.Bytes+a.size; b.Count%burstStep == 0 {
		a.j.NoteBurst(b)
	}
	failpoint.Hit("commit.done")
	return true, nil
}

// appendFanOut appends an opFanOut up to its data, which has size bytes.
func appendFanOut(op []byte, group uint64, size int) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(append(op, opFanOut), group), uint64(size))
}
