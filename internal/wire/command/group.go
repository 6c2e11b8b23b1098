package command

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// maxGroupBytes bounds a group, whose messages meet an inbox's limit together.
const maxGroupBytes = 64 << 10

// A commitGroup is the publishes of several connections that share one commit. They join it in
// their turns of one round of the loop, and it is committed before anything else happens.
type commitGroup struct {
	batch []pubsub.Publication
	bytes int

	committed atomic.Bool    // the fields below are set
	pending   sync.WaitGroup // waits for that
	counts    []int
	err       error
	split     bool // nothing was published, and each connection has to commit its own part
}

// joinGroup adds the session's batch to the open group, and returns its place there. It returns
// nil if the batch is too large to share a commit.
func (s *session) joinGroup() (g *commitGroup, offset int) {
	size := 0
	for _, p := range s.batch {
		size += len(p.Channel) + len(p.Payload) + argOverhead
	}
	for sv := s.service; size <= maxGroupBytes; s.commitGroup() {
		sv.groupMu.Lock()
		if g = sv.group.Load(); g == nil {
			g = &commitGroup{batch: sv.spareBatch}
			g.pending.Add(1)
			sv.spareBatch = nil
			sv.group.Store(g)
		}
		if offset = len(g.batch); g.bytes+size <= maxGroupBytes {
			g.batch, g.bytes = append(g.batch, s.batch...), g.bytes+size
			sv.groupMu.Unlock()
			return g, offset
		}
		sv.groupMu.Unlock()
	}
	return nil, 0
}

// commitGroup commits the open group, if there is one. It does not wait for room in an inbox,
// since that should hold up only the connections that publish to it.
func (s *session) commitGroup() {
	sv := s.service
	if sv.group.Load() == nil {
		return
	}
	sv.groupMu.Lock()
	g := sv.group.Swap(nil)
	sv.groupMu.Unlock()
	if g == nil {
		return
	}
	if s.noWait == nil || s.noWait.Err() != nil {
		ctx, cancel := context.WithCancel(s.ctx)
		s.noWait = store.WithWaitHook(ctx, cancel)
	}
	g.counts, g.err = sv.db.PublishBatch(s.noWait, g.batch)
	g.split = g.err != nil && !errors.Is(g.err, engine.ErrUncertain) && (errors.Is(g.err, context.Canceled) || !isDatabaseFault(g.err))
	sv.commits.Add(1)
	clear(g.batch)
	sv.groupMu.Lock()
	sv.spareBatch = g.batch[:0]
	sv.groupMu.Unlock()
	g.committed.Store(true)
	g.pending.Done()
}

// commitInGroup publishes the batch with which the connection's input ends, if it can do so
// together with other connections.
func (st *stream) commitInGroup() {
	s := st.session
	if st.turn == nil || len(s.batch) == 0 {
		return
	}
	st.awaitEarlier()
	g, offset := s.joinGroup()
	if g == nil {
		return
	}
	st.turn.AwaitRound()
	if !g.committed.Load() {
		s.commitGroup()
	}
	if !g.committed.Load() { // another connection has been at it for so long that the loop has gone on
		st.detach()
		g.pending.Wait()
	}
	if g.split {
		return
	}
	for i := range s.batch {
		if g.err != nil {
			s.fail(g.err)
		} else {
			s.reply().Int(int64(g.counts[offset+i]))
		}
	}
	s.clearBatch()
}

// awaitEarlier lets all that reached the server before this connection's input take effect. One
// command has a known place in the order. Of several, the later ones may have come at any time
// until they were read.
func (st *stream) awaitEarlier() {
	if !st.caughtUp && (!st.turn.First() || st.requests > 1 || st.in.Buffered() > 0) {
		st.turn.AwaitEarlier()
	}
	st.caughtUp = true
}
