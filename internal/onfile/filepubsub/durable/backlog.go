package durable

import (
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// A backlog is the subscription's own list, and before that any history that it has from a log
// (log_history.go). This file makes one sequence of them.

// A span is the part of a list that belongs to a backlog.
type span struct {
	list       *store.List
	head, tail store.Position
}

func wholeList(list *store.List) span { return span{list, list.Head(), list.Tail()} }

func (s span) len() uint64   { return s.tail.Seq - s.head.Seq }
func (s span) bytes() uint64 { return s.tail.Bytes() - s.head.Bytes() }

// clip returns a position of the list, or the span's tail if that comes first.
func (s span) clip(at store.Position) store.Position {
	if at.Seq > s.tail.Seq {
		return s.tail
	}
	return at
}

// history returns the entries that the log has handed over, and those that it still has. Unless
// the subscription is replaying, both are empty.
func (dt *Tx) history() (handedOver, inLog span) {
	if !dt.replaying {
		return span{}, span{}
	}
	key := replayRow{log: dt.Log, durable: dt.ID}.key()
	if value := dt.tx.Get(replaysBucket, key); value != nil {
		r := parseReplay(dt.tx, key, value)
		inLog = span{dt.tx.List(schema.LogList(dt.Log)), r.next, r.end}
	}
	return wholeList(dt.tx.List(historyList(dt.ID))), inLog
}

// backlogLen returns the number of messages that have not been delivered yet.
func (dt *Tx) backlogLen() uint64 {
	if !dt.replaying {
		return dt.list.Len()
	}
	handedOver, inLog := dt.history()
	return handedOver.len() + inLog.len() + dt.list.Len()
}

// backlogBytes returns the size of those messages.
func (dt *Tx) backlogBytes() uint64 {
	if !dt.replaying {
		return dt.list.Bytes()
	}
	handedOver, inLog := dt.history()
	return handedOver.bytes() + inLog.bytes() + dt.list.Bytes()
}

// front returns the span with which the backlog starts. It is empty only if the backlog is.
func (dt *Tx) front() span {
	switch handedOver, inLog := dt.history(); {
	case handedOver.len() > 0:
		return handedOver
	case inLog.len() > 0:
		return inLog
	}
	return wholeList(dt.list)
}

// advance removes the messages before head from the span that front has returned.
func (dt *Tx) advance(s span, head store.Position) {
	if s.list.Name().Bucket == schema.LogEntriesBucket {
		replayRow{log: dt.Log, durable: dt.ID, next: head, end: s.tail}.store(dt.tx)
	} else {
		s.list.Trim(head)
	}
	if dt.replaying && head == s.tail {
		if handedOver, inLog := dt.history(); handedOver.len()+inLog.len() == 0 {
			handedOver.list.Drop()
			dt.replaying = false
		}
	}
}

// dropFront is advance for messages that are lost at a limit.
func (dt *Tx) dropFront(s span, head store.Position) {
	if n := head.Seq - s.head.Seq; n > 0 {
		dt.advance(s, head)
		dt.drop(n)
	}
}

// clearBacklog discards the whole backlog.
func (dt *Tx) clearBacklog() {
	for s := dt.front(); s.len() > 0; s = dt.front() {
		dt.advance(s, s.tail)
	}
}

// oldest returns when the first message of the backlog was published, if any.
func (dt *Tx) oldest() schema.Nanos {
	s := dt.front()
	switch {
	case s.len() == 0:
		return 0
	case dt.replaying:
		entry, _ := s.list.At(s.head)
		return schema.TrailerOf(entry).Time
	}
	return dt.TimeAt(s.list, s.head)
}

// expireBacklog drops the undelivered messages that are too old.
func (dt *Tx) expireBacklog() {
	for more := dt.expires(); more && dt.backlogLen() > 0 && dt.tooOld(dt.oldest()); {
		s := dt.front()
		head := s.clip(seek(s.list, s.head, func(at store.Position) bool {
			entry, _ := s.list.At(at)
			return at.Seq >= s.tail.Seq || !dt.tooOld(schema.TrailerOf(entry).Time)
		}))
		dt.dropFront(s, head)
		more = head == s.tail
	}
}

// shedBacklog drops undelivered messages until the rest are within the limit, or only the newest
// is left.
func (dt *Tx) shedBacklog() {
	for dt.backlogBytes() > dt.Limit && dt.backlogLen() > 1 {
		s := dt.front()
		head := s.clip(s.list.Advance(s.head, s.head.Bytes()+dt.backlogBytes()-dt.Limit))
		if head.Seq-s.head.Seq == dt.backlogLen() {
			head = seekSeq(s.list, s.head, s.tail.Seq-1)
		}
		dt.dropFront(s, head)
	}
}
