package command

import (
	"errors"
	"sync"
)

// outputBuffers is what a connection needs only while it writes.
type outputBuffers struct {
	replies []byte
	payload [4 << 10]byte // holds a small message on its way from the inbox to replies
}

// outputPool lends outputBuffers, so that an idle connection needs none of its own.
var outputPool = sync.Pool{New: func() any { return new(outputBuffers) }}

// lock takes mu, and gives the session a buffer to write into until unlock.
func (st *stream) lock() {
	st.mu.Lock()
	st.borrowOutput()
}

func (st *stream) borrowOutput() {
	st.output = outputPool.Get().(*outputBuffers)
	st.session.out.Buf = st.output.replies
}

func (st *stream) unlock() {
	if buf := st.session.out.Buf; cap(buf) <= 4*sendThreshold {
		st.output.replies = buf[:0]
		outputPool.Put(st.output)
	}
	st.output, st.session.out.Buf = nil, nil
	st.mu.Unlock()
}

// queueOutput moves the session's output to the outbox. A failed write does not end
// the session: the commands that the client sent before it left still run, and then a
// read fails.
func (st *stream) queueOutput() {
	st.outbox.send(st.session.out.Buf)
	st.session.out.Buf = st.session.out.Buf[:0]
}

// send calls queueOutput, and then waits while the client has more than MaxOutput
// bytes unread, or much less if memory is short. Only the reader calls it.
func (st *stream) send() {
	st.queueOutput()
	s := st.session
	limit := s.service.config.MaxOutput
	if st.account.tight.Load() {
		limit = min(limit, sendThreshold)
	}
	if !st.outbox.above(limit) {
		return
	}
	st.detach()
	if err := st.outbox.wait(st.ctx, limit, st.checkStall); err != nil && !errors.Is(err, errGone) {
		s.end(err)
		st.abort(err)
	}
}

func (st *stream) sendIfFull() {
	if len(st.session.out.Buf) >= sendThreshold {
		st.send()
	}
}
