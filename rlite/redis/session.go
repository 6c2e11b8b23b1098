package redis

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/pubsub"
)

const (
	// defaultSilence stands in for the read timeout of a client that has none.
	defaultSilence = 5 * time.Second
	// farewell is how long a closing subscriber waits for Redis to forget it.
	farewell = time.Second
)

// A session is one connection of an inbox. go-redis would reconnect and say
// nothing, so a session ends at the first failure, and the inbox makes another.
type session struct {
	conn    *goredis.PubSub
	silence time.Duration // for which Redis may leave a question unanswered
	life    context.Context
	end     context.CancelCauseFunc
	done    chan struct{} // closed when the reader has delivered its last

	pings   int
	answers chan answer
	heard   atomic.Bool // something has come since this was cleared
}

// An answer is the reply to a PING, or the refusal of a command before it.
type answer struct {
	token string
	err   error
}

func (in *inbox) silence() time.Duration {
	if timeout := in.engine.client.Options().ReadTimeout; timeout > 0 {
		return timeout
	}
	return defaultSilence
}

func (in *inbox) takeTurn(ctx context.Context) error {
	select {
	case in.turn <- struct{}{}:
		if in.life.Err() == nil {
			return nil
		}
		<-in.turn
	case <-in.life.Done():
	case <-ctx.Done():
		return ctx.Err()
	}
	return pubsub.ErrClosed
}

func (in *inbox) Subscribe(ctx context.Context, kind pubsub.Kind, names []string) error {
	return in.change(ctx, kind, names, true)
}

func (in *inbox) Unsubscribe(ctx context.Context, kind pubsub.Kind, names []string) error {
	return in.change(ctx, kind, names, false)
}

func (in *inbox) change(ctx context.Context, kind pubsub.Kind, names []string, add bool) error {
	if err := in.engine.checkNames(names...); err != nil {
		return err
	}
	err := in.engine.retry(ctx, func(context.Context) error {
		if err := in.takeTurn(ctx); err != nil {
			return err
		}
		defer func() { <-in.turn }()
		if err := in.connect(); err != nil || len(names) == 0 {
			return err
		}
		in.session.send(kind, names, add)
		if err := in.session.sync(); err != nil {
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
	if err != nil && in.life.Err() != nil {
		return pubsub.ErrClosed
	} else if !add && errors.Is(err, pubsub.ErrOverflow) {
		return nil
	}
	return err
}

// connect sees to it that there is a session with all the subscriptions. The caller
// has the turn.
func (in *inbox) connect() error {
	if s := in.session; s != nil && s.life.Err() != nil {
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

	s := &session{silence: in.silence(), done: make(chan struct{}), answers: make(chan answer, 4)}
	s.life, s.end = context.WithCancelCause(context.Background())
	s.conn, in.session = in.engine.client.Subscribe(s.life), s
	defer context.AfterFunc(in.life, s.abandon)()
	go in.read(s)
	for kind, names := range in.names {
		if len(names) > 0 {
			s.send(pubsub.Kind(kind), slices.Collect(maps.Keys(names)), true)
		}
	}
	if err := s.sync(); err != nil {
		s.end(err)
		return err
	}
	in.update(func() {
		if s.life.Err() == nil {
			in.down, in.failure = false, nil
		}
	})
	return nil
}

// send changes subscriptions, and leaves the outcome to sync. names is not empty.
func (s *session) send(kind pubsub.Kind, names []string, add bool) {
	var err error
	switch {
	case s.life.Err() != nil:
	case kind == pubsub.KindMessage && add:
		err = s.conn.Subscribe(s.life, names...)
	case kind == pubsub.KindMessage:
		err = s.conn.Unsubscribe(s.life, names...)
	case add:
		err = s.conn.PSubscribe(s.life, names...)
	default:
		err = s.conn.PUnsubscribe(s.life, names...)
	}
	if err != nil {
		s.end(err)
	}
}

// sync returns when Redis has answered all that was sent, and so when every message
// published before the call is in the inbox.
func (s *session) sync() error {
	s.pings++
	token := strconv.Itoa(s.pings)
	if s.life.Err() == nil {
		if err := s.conn.Ping(s.life, token); err != nil {
			s.end(err)
		}
	}
	s.heard.Store(false)
	ticker := time.NewTicker(s.silence)
	defer ticker.Stop()
	for {
		select {
		case a := <-s.answers:
			if a.err != nil || a.token == token {
				return a.err
			}
		case <-ticker.C:
			if !s.heard.Swap(false) {
				s.end(fmt.Errorf("no answer for %v: %w", s.silence, os.ErrDeadlineExceeded))
			}
		case <-s.life.Done():
			return context.Cause(s.life)
		}
	}
}

// read fills the inbox until the session ends.
func (in *inbox) read(s *session) {
	closed := make(chan struct{})
	context.AfterFunc(s.life, func() {
		_ = s.conn.Close()
		close(closed)
	})
	for s.life.Err() == nil {
		event, err := s.conn.Receive(s.life)
		s.heard.Store(true)
		switch event := event.(type) {
		case *goredis.Message:
			if m, ok := in.messageOf(event); ok && !in.deliver(m) {
				s.end(pubsub.ErrOverflow)
			}
		case *goredis.Pong:
			s.answer(answer{token: event.Payload})
		case nil:
			// Only a refusal of one name leaves the connection as it was.
			if goredis.IsPermissionError(err) {
				s.answer(answer{err: err})
			} else {
				s.end(err)
			}
		}
	}
	in.update(func() {
		in.down = true
		in.gap = in.gap || !in.cutOff && len(in.names[0])+len(in.names[1]) > 0
	})
	<-closed
	close(s.done)
	signal(in.broken)
}

func (s *session) answer(a answer) {
	select {
	case s.answers <- a:
	case <-s.life.Done():
	}
}

// messageOf reports false for a pulse that a pattern has caught.
func (in *inbox) messageOf(event *goredis.Message) (pubsub.Message, bool) {
	m := pubsub.Message{Channel: event.Channel, Pattern: event.Pattern, Payload: []byte(event.Payload)}
	if m.Pattern != "" {
		m.Kind = pubsub.KindPMessage
		return m, !strings.HasPrefix(m.Channel, ownChannels)
	}
	if m.Channel == "" {
		m.Kind = in.emptyKind()
	}
	return m, true
}

// emptyKind tells how a message on the empty channel came, since go-redis gives the
// empty pattern as none. If both are subscribed to, Redis sends the two in turn.
func (in *inbox) emptyKind() pubsub.Kind {
	in.mu.Lock()
	defer in.mu.Unlock()
	_, channel := in.names[pubsub.KindMessage][""]
	_, pattern := in.names[pubsub.KindPMessage][""]
	second := in.firstOfTwo
	if in.firstOfTwo = channel && pattern && !second; pattern && (second || !channel) {
		return pubsub.KindPMessage
	}
	return pubsub.KindMessage
}

// keep reconnects after a failure, and pings so that a silent one is noticed.
func (in *inbox) keep() {
	defer close(in.done)
	defer in.engine.inboxes.Delete(in)
	defer in.hangUp()
	ticker := time.NewTicker(in.silence())
	defer ticker.Stop()
	for {
		select {
		case <-in.life.Done():
			return
		case <-in.broken:
		case <-ticker.C:
		}
		for {
			err := in.engine.retry(in.life, func(context.Context) error {
				if err := in.takeTurn(in.life); err != nil {
					return err
				}
				defer func() { <-in.turn }()
				if err := in.connect(); err != nil {
					return err
				}
				defer context.AfterFunc(in.life, in.session.abandon)()
				return in.session.sync()
			})
			if err == nil || errors.Is(err, pubsub.ErrOverflow) || in.life.Err() != nil {
				break
			}
			in.update(func() {
				if in.down {
					in.failure = err
				}
			})
			_ = in.engine.sleep(in.life, lastPause)
		}
	}
}

// hangUp ends the subscriptions before it closes the connection, so that a publish
// after Close does not count them.
func (in *inbox) hangUp() {
	in.turn <- struct{}{}
	defer func() { <-in.turn }()
	if s := in.session; s != nil {
		defer time.AfterFunc(farewell, s.abandon).Stop()
		for kind, names := range in.names {
			if len(names) > 0 {
				s.send(pubsub.Kind(kind), slices.Collect(maps.Keys(names)), false)
			}
		}
		_ = s.sync()
		s.abandon()
		<-s.done
	}
	in.update(func() { in.queue, in.head, in.bytes = nil, 0, 0 })
}

func (s *session) abandon() { s.end(pubsub.ErrClosed) }
