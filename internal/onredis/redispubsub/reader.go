package redispubsub

import (
	"bytes"
	"context"
	"errors"
	"os"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
)

// A goroutine that waits for a message reads the connection itself, since handing
// each message over would cost a third of the speed. While none waits, the session's
// own goroutine reads, so that Redis never has to keep messages for long.

// maxUnreadTime is how long a connection may go unread. Its timer runs for as long as
// messages flow, and a short one slows every wait of the process: 5 ms costs a round
// trip about 6% on a virtual machine. A long one lets Redis's output buffer fill.
const maxUnreadTime = 20 * time.Millisecond

// readLoop is the session's own goroutine. It reads whenever no waiter has for
// maxUnreadTime, and marks the inbox as down when the session ends.
func (in *inbox) readLoop(s *session) {
	timer := time.NewTimer(maxUnreadTime)
	defer timer.Stop()
	for s.lifetime.Err() == nil {
		reads := s.reads.Load()
		if s.reader.TryLock() {
			for awaited := false; !awaited && s.lifetime.Err() == nil; {
				awaited = in.read(s.lifetime, s, time.Time{})
			}
			in.releaseReader(s)
		}
		timer.Reset(maxUnreadTime)
		select {
		case <-timer.C:
			if reads == s.reads.Load() {
				s.reader.Lock() // blocks while a waiter is reading
				in.releaseReader(s)
			}
		case <-s.replyDue:
		case <-s.lifetime.Done():
		}
	}
	_ = s.conn.Close()
	s.reader.Lock() // never unlocked: nobody may read an ended session
	in.update(func() {
		in.live, in.down = nil, true
		in.gap = in.gap || !in.cutOff && len(in.names[0])+len(in.names[1])+len(in.names[2]) > 0
	})
	close(s.done)
	core.Signal(in.broken)
}

// releaseReader lets another goroutine read.
func (in *inbox) releaseReader(s *session) {
	s.reader.Unlock()
	in.update(func() {})
}

// interrupt ends the read in progress. The reader then checks its context and deadline,
// and reads again if neither has ended.
func (s *session) interrupt() { _ = s.conn.SetReadDeadline(time.Unix(1, 0)) }

// readFor reads once for a goroutine that waits for a message. The caller holds s.reader,
// and readFor releases it.
func (in *inbox) readFor(ctx context.Context, s *session, deadline time.Time) {
	defer in.releaseReader(s)
	if ctx.Done() != nil {
		defer context.AfterFunc(ctx, s.interrupt)()
	}
	in.read(ctx, s, deadline)
}

// read reads from the connection once, and dispatches the frames that have arrived. It
// reports whether another goroutine was waiting for them. The caller holds s.reader.
func (in *inbox) read(ctx context.Context, s *session, deadline time.Time) (awaited bool) {
	err := s.conn.SetReadDeadline(deadline)
	// Setting the deadline has undone any earlier interrupt, so check what would have caused
	// one. Once the inbox is closing only readLoop reads, for the replies to UNSUBSCRIBE.
	if ctx.Err() != nil || ctx != s.lifetime && in.lifetime.Err() != nil {
		return false
	}
	if err == nil {
		err = s.frames.fill(s.conn)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return false
	}
	s.reads.Add(1)
	in.mu.Lock()
	defer in.mu.Unlock()
	for more := true; more && err == nil; {
		var f frame
		if f, more, err = s.frames.next(); more {
			err = in.dispatch(s, &f)
		}
	}
	if err != nil {
		s.end(err)
	}
	return in.changed != nil && in.hasNext()
}

// dispatch handles one frame. An error ends the session. The caller holds in.mu.
func (in *inbox) dispatch(s *session, f *frame) error {
	switch word := f.parts[0]; {
	case f.kind == '%': // the reply to HELLO
		if string(word) == "replica" {
			return core.ErrReplica
		}
	case f.kind == ':', f.kind == '-' && core.IsMigrating(errorReply(word)):
		// The probe of a cluster's node has found that it still serves the slot.
	case f.kind == '-':
		// Only an ACL's refusal of a name leaves the connection usable.
		if !goredis.IsPermissionError(errorReply(word)) {
			return errorReply(word)
		}
		s.commandErr = errorReply(word)
		core.Signal(s.answered)
	case f.count == 1, f.count == 2 && string(word) == "pong":
		s.pong = string(f.parts[f.count-1])
		core.Signal(s.answered)
	case f.count == 3 && string(word) == "message":
		return in.deliver(engine.Message{Channel: reuse(&s.channel, f.parts[1]), Payload: f.payload()}, f.shared)
	case f.count == 3 && string(word) == "smessage":
		channel := bytes.TrimPrefix(f.parts[1], []byte(in.engine.shardPrefix))
		return in.deliver(engine.Message{Kind: engine.KindSMessage, Channel: reuse(&s.channel, channel), Payload: f.payload()}, f.shared)
	case f.count == 4 && !bytes.HasPrefix(f.parts[2], []byte(core.InternalChannelPrefix)):
		return in.deliver(engine.Message{
			Kind: engine.KindPMessage, Pattern: reuse(&s.pattern, f.parts[1]), Channel: reuse(&s.channel, f.parts[2]), Payload: f.payload(),
		}, f.shared)
	}
	return nil
}

// reuse returns name as a string, without allocating if it equals *last.
func reuse(last *string, name []byte) string {
	if *last != string(name) {
		*last = string(name)
	}
	return *last
}
