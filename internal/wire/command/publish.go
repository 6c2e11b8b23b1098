package command

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// publication returns the channel and payload of a PUBLISH. It allocates nothing if
// the channel is that of the previous PUBLISH.
func (s *session) publication(args [][]byte) pubsub.Publication {
	if len(args[1]) > sendThreshold { // too long to keep
		return pubsub.Publication{Channel: string(args[1]), Payload: args[2]}
	} else if s.lastChannel != string(args[1]) {
		s.lastChannel = string(args[1])
	}
	return pubsub.Publication{Channel: s.lastChannel, Payload: args[2]}
}

func (s *session) publish(args [][]byte) { s.publishOne(s.publication(args)) }

func (s *session) spublish(args [][]byte) {
	p := s.publication(args)
	s.replyPublished(s.service.db.SPublish(s.ctx, p.Channel, p.Payload))
}

// publishOne publishes p and replies with the number of deliveries. As in Redis 7.0, a
// client that is itself subscribed to the channel gets the message before the reply.
func (s *session) publishOne(p pubsub.Publication) {
	s.replyPublished(s.service.db.Publish(s.ctx, p.Channel, p.Payload))
}

func (s *session) replyPublished(n int, err error) {
	if err != nil {
		s.fail(err)
		return
	}
	s.service.commits.Add(1)
	s.transport.deliver()
	s.reply().Int(int64(n))
}

// deferPublish adds a request to the batch, if it is a valid PUBLISH that can be deferred without
// changing what the client receives. It reports whether it did.
func (s *session) deferPublish(args [][]byte) bool {
	if len(args) != 3 || !isPublish(args[0]) || !s.authenticated || s.tx != nil || s.replies.skip || s.subscriptions() > 0 {
		return false
	}
	s.handled++
	s.batch = append(s.batch, s.publication(args))
	return true
}

// isPublish spares the usual spellings of the busiest command a search of the table.
func isPublish(name []byte) bool {
	return string(name) == "PUBLISH" || string(name) == "publish" || root.find(name) == root.byName["publish"]
}

// commitBatch publishes a run of pipelined PUBLISHes in one transaction, and
// answers each as if it had run alone.
func (s *session) commitBatch() {
	if len(s.batch) == 0 {
		return
	}
	s.transport.awaitEarlier()
	s.commitGroup()
	s.commit(s.batch)
	s.clearBatch()
}

func (s *session) clearBatch() {
	clear(s.batch)
	s.batch = s.batch[:0]
	s.updateSnapshot("publish")
}

// commit publishes batch. If one of its messages is refused, commit retries each half,
// so that only that message fails.
func (s *session) commit(batch []pubsub.Publication) {
	if len(batch) == 1 {
		s.publishOne(batch[0])
		return
	}
	switch counts, err := s.service.db.PublishBatch(s.ctx, batch); {
	case err == nil:
		s.service.commits.Add(1)
		for _, n := range counts {
			s.reply().Int(int64(n))
		}
	case isDatabaseFault(err):
		for range batch {
			s.fail(err)
		}
	default:
		s.commit(batch[:len(batch)/2])
		s.commit(batch[len(batch)/2:])
	}
}

// isDatabaseFault reports whether err is a fault of the database as a whole. A
// batch must not be tried again in parts after one: each part would wait out the
// same timeout, a sync that fails does so after the commit, and a server whose reply
// was lost may have published the batch.
func isDatabaseFault(err error) bool {
	_, fromSystem := errors.AsType[syscall.Errno](err)
	return fromSystem || slices.ContainsFunc(
		[]error{
			store.ErrBusy, store.ErrClosed, store.ErrLost, store.ErrCorrupt, context.Canceled, context.DeadlineExceeded,
			engine.ErrUnavailable, engine.ErrUncertain,
		},
		func(target error) bool { return errors.Is(err, target) })
}
