package command

import (
	"bytes"
	"fmt"

	"github.com/rlitego/rlite-go/pubsub"
)

// argOverhead is what queueing an argument costs beyond its bytes.
const argOverhead = 32

// A transaction holds the commands between MULTI and EXEC.
type transaction struct {
	queue   []queued
	bytes   int
	aborted bool // a command was refused, so EXEC will fail
}

type queued struct {
	command *command
	args    [][]byte
}

func (tx *transaction) abort() { *tx = transaction{aborted: true} }

func (s *session) multi([][]byte) {
	if s.tx != nil {
		s.reply().Error("ERR MULTI calls can not be nested")
		return
	}
	s.tx = &transaction{}
	s.ok()
}

func (s *session) enqueue(c *command, args [][]byte) {
	if !s.tx.aborted {
		for _, arg := range args {
			s.tx.bytes += len(arg) + argOverhead
		}
		if limit := s.service.maxRequest(); s.tx.bytes > limit {
			s.refuse(fmt.Sprintf("ERR transaction is larger than %d bytes", limit))
			return
		}
		kept := make([][]byte, len(args))
		for i, arg := range args {
			kept[i] = bytes.Clone(arg)
		}
		s.tx.queue = append(s.tx.queue, queued{c, kept})
	}
	s.reply().Status("QUEUED")
}

func (s *session) discard([][]byte) {
	if s.tx == nil {
		s.reply().Error("ERR DISCARD without MULTI")
		return
	}
	s.tx = nil
	s.ok()
}

func (s *session) exec([][]byte) {
	tx := s.tx
	s.tx = nil
	switch {
	case tx == nil:
		s.reply().Error("ERR EXEC without MULTI")
		return
	case tx.aborted:
		s.reply().Error("EXECABORT Transaction discarded because of previous errors.")
		return
	}
	s.reply().Array(len(tx.queue))
	for rest := tx.queue; len(rest) > 0; {
		// execRun commits its publishes first, so a run must end at a command whose
		// result a later publish could change.
		n := 1
		for n < len(rest) && rest[n-1].command.flags&seesPublishes == 0 {
			n++
		}
		s.execRun(rest[:n])
		rest = rest[n:]
	}
	s.transport.deliver()
}

// execRun runs consecutive commands of a transaction. It first commits all of their
// publishes, or none, and then writes the replies in order.
func (s *session) execRun(run []queued) {
	var batch []pubsub.Publication
	for _, q := range run {
		if q.command.name == "publish" {
			batch = append(batch, s.publication(q.args))
		}
	}
	var counts []int
	var err error
	if len(batch) > 0 {
		counts, err = s.service.db.PublishBatch(s.ctx, batch)
	}
	for _, q := range run {
		switch {
		case q.command.name == "ssubscribe":
			s.reply().Error("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client")
		case q.command.name == "spublish": // without delivering, which would put a message inside the reply
			s.replyCount(s.service.db.SPublish(s.ctx, string(q.args[1]), q.args[2]))
		case q.command.name != "publish":
			q.command.run(s, q.args)
		case err != nil:
			s.fail(err)
		default:
			s.reply().Int(int64(counts[0]))
			counts = counts[1:]
		}
		s.transport.sendIfFull()
	}
}
