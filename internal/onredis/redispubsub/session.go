package redispubsub

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"net"
	"os"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/wire/resp"
	"github.com/rlitego/rlite-go/pubsub"
)

// unsubscribeTimeout is how long a closing subscriber waits for Redis to forget it.
const unsubscribeTimeout = time.Second

// Limits for a server with [core.Server.SlowPatterns], whose work grows with the square of a
// subscriber's patterns. It serves no other client during a command.
const (
	maxSlowPatterns        = 40_000 // in one call, which then takes seconds
	slowPatternsPerCommand = 256
)

// A session is one connection of an inbox. It ends at the first failure, and the
// inbox makes another.
type session struct {
	conn         net.Conn
	replyTimeout time.Duration // how long Redis may take to answer a command
	lifetime     context.Context
	end          context.CancelCauseFunc
	done         chan struct{} // closed when the last message has been delivered
	pings        int           // the number of PINGs sent; guarded by the inbox's connLock

	reader           sync.Mutex // held by whoever reads; guards the next two lines
	frames           frames
	channel, pattern string        // of the last message
	reads            atomic.Uint64 // counts the reads that did not time out
	replyDue         chan struct{} // wakes readLoop, because a command awaits its reply

	// These are guarded by the inbox's mu.
	pong       string // the argument of the last PING that Redis answered
	commandErr error  // an error reply that sync has yet to return
	answered   chan struct{}
}

// lockConn acquires connLock, unless ctx ends or the inbox closes first.
func (in *inbox) lockConn(ctx context.Context) error {
	select {
	case in.connLock <- struct{}{}:
		if in.lifetime.Err() == nil {
			return nil
		}
		<-in.connLock
	case <-in.lifetime.Done():
	case <-ctx.Done():
		return ctx.Err()
	}
	return store.ErrClosed
}

func (in *inbox) Subscribe(ctx context.Context, kind engine.Kind, names []string) error {
	return in.change(ctx, kind, names, true)
}

func (in *inbox) Unsubscribe(ctx context.Context, kind engine.Kind, names []string) error {
	return in.change(ctx, kind, names, false)
}

// change subscribes to names, or unsubscribes if add is false, through an outage.
func (in *inbox) change(ctx context.Context, kind engine.Kind, names []string, add bool) error {
	if err := in.engine.Limits.CheckNames(names...); err != nil {
		return err
	}
	if add && in.isSlow(kind) && len(names) > maxSlowPatterns {
		return fmt.Errorf("%w: %d patterns in one call, and the limit is %d on a server before Redis 7.2", store.ErrTooLarge, len(names), maxSlowPatterns)
	}
	err := in.engine.RetryOnOwnConn(ctx, func(context.Context) error {
		if err := in.lockConn(ctx); err != nil {
			return err
		}
		defer func() { <-in.connLock }()
		if err := in.connect(); err != nil || len(names) == 0 {
			return err
		}
		if err := in.sendAndSync(kind, names, add); err != nil {
			if add && in.isSlow(kind) && len(names) > slowPatternsPerCommand {
				in.undoSubscribe(kind, names)
			}
			return err
		}
		in.update(func() {
			for _, name := range names {
				if add {
					in.names[kind][name] = struct{}{}
				} else {
					delete(in.names[kind], name)
				}
			}
			in.gap = in.gap || in.down // the session ended just now, perhaps with no names yet
		})
		return nil
	})
	if err != nil && in.lifetime.Err() != nil {
		return store.ErrClosed
	} else if !add && errors.Is(err, pubsub.ErrOverflow) {
		return nil
	}
	return err
}

// undoSubscribe takes back the commands that Redis accepted before it refused one. The caller holds
// connLock.
func (in *inbox) undoSubscribe(kind engine.Kind, names []string) {
	added := slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		_, had := in.names[kind][name]
		return had
	})
	if len(added) > 0 {
		_ = in.sendAndSync(kind, added, false) // if the session has ended, so have its subscriptions
	}
}

// connect makes sure that there is a session with all the inbox's subscriptions. The
// caller holds connLock.
func (in *inbox) connect() error {
	if s := in.session; s != nil && s.lifetime.Err() != nil {
		<-s.done
		in.session = nil
	}
	in.mu.Lock()
	cutOff := in.cutOff
	in.mu.Unlock()
	if cutOff {
		return pubsub.ErrOverflow
	} else if in.session != nil {
		return nil
	}

	s := &session{replyTimeout: in.engine.ReplyTimeout(), done: make(chan struct{}), replyDue: make(chan struct{}, 1), answered: make(chan struct{}, 1)}
	if in.config.ReadBody != nil {
		s.frames.payloads, s.frames.maxShared = &in.engine.payloads, int(min(in.config.InboxLimit, math.MaxInt32))
	}
	var err error
	if s.conn, err = in.engine.dialSubscriber(in.lifetime, s.replyTimeout); err != nil {
		return err
	}
	s.lifetime, s.end = context.WithCancelCause(context.Background())
	context.AfterFunc(s.lifetime, func() { _ = s.conn.Close() })
	defer context.AfterFunc(in.lifetime, s.abort)()
	in.session = s
	go in.readLoop(s)
	in.probeRole()
	if err := in.sendAllAndSync(true); err != nil {
		s.end(err)
		return err
	}
	in.update(func() {
		if s.lifetime.Err() == nil {
			in.live, in.down, in.failure = s, false, nil
		}
	})
	return nil
}

// probeRole asks whether the session's server is still the primary. If not, the reply ends
// the session. The caller holds connLock, and calls sync next.
func (in *inbox) probeRole() {
	if probe := in.engine.RoleProbe(); probe != nil {
		in.session.write(probe[0], probe[1:]...)
	}
}

// sendAllAndSync is sendAndSync for all of the inbox's channels and patterns.
func (in *inbox) sendAllAndSync(add bool) error {
	for kind, names := range in.names {
		if len(names) > 0 {
			if err := in.send(engine.Kind(kind), slices.Collect(maps.Keys(names)), add); err != nil {
				return err
			}
		}
	}
	return in.sync(nil)
}

// sendAndSync changes subscriptions, and waits for the outcome. The caller holds connLock.
func (in *inbox) sendAndSync(kind engine.Kind, names []string, add bool) error {
	if err := in.send(kind, names, add); err != nil {
		return err
	}
	return in.sync(nil)
}

// isSlow reports whether the server's work for a name of this kind grows with the number of them.
func (in *inbox) isSlow(kind engine.Kind) bool {
	return kind == engine.KindPMessage && in.engine.SlowPatterns
}

// send writes the commands that change subscriptions, which is usually one. A later sync reports
// the outcome of the last. names is not empty. The caller holds connLock.
func (in *inbox) send(kind engine.Kind, names []string, add bool) error {
	if kind == engine.KindSMessage {
		names = withPrefix(in.engine.shardPrefix, names)
	}
	command := "subscribe"
	if !add {
		command = "un" + command
	}
	command = [engine.Kinds]string{"", "p", "s"}[kind] + command
	for ; in.isSlow(kind) && len(names) > slowPatternsPerCommand; names = names[slowPatternsPerCommand:] {
		in.session.write(command, names[:slowPatternsPerCommand]...)
		if err := in.sync(nil); err != nil {
			return err
		}
	}
	in.session.write(command, names...)
	return nil
}

func (s *session) write(command string, args ...string) {
	var request resp.Writer
	request.Request(append([]string{command}, args...)...)
	err := s.conn.SetWriteDeadline(time.Now().Add(s.replyTimeout))
	if err == nil {
		_, err = s.conn.Write(request.Buf)
	}
	if err != nil {
		s.end(err)
	}
}

// sync sends a PING and waits for its reply. By then Redis has answered every earlier
// command, and every message published before the call is in the inbox. sync returns
// early if cancel is closed. The caller holds connLock.
func (in *inbox) sync(cancel <-chan struct{}) error {
	s := in.session
	s.pings++
	token := strconv.Itoa(s.pings)
	s.write("ping", token)
	core.Signal(s.replyDue)
	ticker := time.NewTicker(s.replyTimeout)
	defer ticker.Stop()
	for reads := s.reads.Load(); ; {
		select {
		case <-s.answered:
			in.mu.Lock()
			pong, refusal := s.pong, s.commandErr
			s.commandErr = nil
			in.mu.Unlock()
			if refusal != nil || pong == token {
				return refusal
			}
		case <-ticker.C:
			if reads == s.reads.Load() {
				s.end(fmt.Errorf("no answer for %v: %w", s.replyTimeout, os.ErrDeadlineExceeded))
			}
			reads = s.reads.Load()
		case <-s.lifetime.Done():
			return context.Cause(s.lifetime)
		case <-cancel:
			return nil
		}
	}
}

// reconnectLoop reconnects after a failure, and pings so that a silent connection or a
// demoted server is noticed. It disconnects when the inbox closes.
func (in *inbox) reconnectLoop() {
	defer close(in.done)
	defer in.engine.inboxes.Delete(in)
	defer in.disconnect()
	ticker := time.NewTicker(min(in.engine.ReplyTimeout(), core.RoleCheckInterval))
	defer ticker.Stop()
	for {
		select {
		case <-in.lifetime.Done():
			return
		case <-in.broken:
		case <-ticker.C:
		}
		for {
			err := in.engine.RetryOnOwnConn(in.lifetime, func(context.Context) error {
				if err := in.lockConn(in.lifetime); err != nil {
					return err
				}
				defer func() { <-in.connLock }()
				if err := in.connect(); err != nil {
					return err
				}
				defer context.AfterFunc(in.lifetime, in.session.abort)()
				in.probeRole()
				return in.sync(nil)
			})
			if err == nil || errors.Is(err, pubsub.ErrOverflow) || in.lifetime.Err() != nil {
				break
			}
			in.update(func() {
				if in.down {
					in.failure = err
				}
			})
			_ = in.engine.Sleep(in.lifetime, core.MaxBackoff)
		}
	}
}

// disconnect ends the subscriptions before it closes the connection, so that a publish
// after Close does not count them.
func (in *inbox) disconnect() {
	in.mu.Lock()
	if in.live != nil { // any other session is ending already
		defer time.AfterFunc(unsubscribeTimeout, in.live.abort).Stop()
	}
	in.mu.Unlock()
	in.connLock <- struct{}{}
	defer func() { <-in.connLock }()
	if s := in.session; s != nil {
		s.interrupt()
		_ = in.sendAllAndSync(false)
		s.abort()
		<-s.done
	}
	in.update(func() { in.queue, in.head, in.bytes = nil, 0, 0 })
}

func (s *session) abort() { s.end(store.ErrClosed) }
