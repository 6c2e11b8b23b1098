package redispubsub

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// inbox is the [engine.Inbox] on Redis. Its connection is read as fast
// as messages come, so that they wait here, under the subscriber's own limit.
type inbox struct {
	engine *Engine
	config engine.InboxConfig
	id     string
	since  time.Time

	lifetime context.Context
	stop     context.CancelFunc
	done     chan struct{} // closed when the connection has been closed

	connLock chan struct{} // a mutex, held while sending commands; guards session
	session  *session      // nil before the first connection
	broken   chan struct{} // tells reconnectLoop that a session has ended

	mu       sync.Mutex                        // guards the fields below
	names    [engine.Kinds]map[string]struct{} // by engine.Kind; changed only with connLock held too
	queue    []queuedMessage                   // the unread messages are queue[head:]
	head     int
	bytes    int64
	received uint64
	dropped  uint64 // the dropped messages that have not been reported yet
	gap      bool   // messages may be missing after those in the queue
	gapAhead bool   // messages may be missing before those in the queue
	down     bool   // some subscriptions are not in force
	failure  error  // the cause, once down has lasted longer than the patience
	cutOff   bool
	live     *session      // the session that a waiter may read; nil while down
	changed  chan struct{} // closed at the next change; nil if nobody waits
}

// A queuedMessage is a message in an inbox.
type queuedMessage struct {
	engine.Message
	shared   *sharedPayload // that the payload is, or nil
	afterGap bool
}

// replySize is the length of a message in the Redis protocol.
func replySize(m engine.Message) int64 {
	bulk := func(n int) int {
		size := n + len("$0\r\n\r\n")
		for ; n >= 10; n /= 10 {
			size++
		}
		return size
	}
	size := len("*3\r\n") + bulk(len(pubsub.Kind(m.Kind).String())) + bulk(len(m.Channel)) + bulk(len(m.Payload))
	if m.Kind == engine.KindPMessage {
		size += bulk(len(m.Pattern))
	}
	return int64(size)
}

// OpenInbox connects a new plain subscriber.
func (e *Engine) OpenInbox(ctx context.Context, config engine.InboxConfig, kind engine.Kind, names []string) (engine.Inbox, error) {
	if config.Overflow == engine.Block {
		return nil, fmt.Errorf("a subscriber on Redis cannot block publishers, but a durable subscription can: %w", errors.ErrUnsupported)
	}
	if err := e.Limits.CheckNames(config.Name); err != nil {
		return nil, err
	}
	config.InboxLimit = cmp.Or(config.InboxLimit, e.InboxLimit)
	in := &inbox{
		engine: e, config: config, id: core.NewID(), since: time.Now(), names: [engine.Kinds]map[string]struct{}{{}, {}, {}},
		done: make(chan struct{}), connLock: make(chan struct{}, 1), broken: make(chan struct{}, 1),
	}
	in.lifetime, in.stop = context.WithCancel(e.Lifetime)
	e.inboxes.Store(in, nil)
	if !e.Spawn(in.reconnectLoop) {
		e.inboxes.Delete(in)
		return nil, store.ErrClosed
	}
	if err := in.Subscribe(ctx, kind, names); err != nil {
		_ = in.Close()
		return nil, err
	}
	return in, nil
}

func (in *inbox) ID() string { return in.id }

func (in *inbox) Close() error {
	in.stop()
	<-in.done
	return nil
}

// update changes the inbox, and wakes those who wait.
func (in *inbox) update(change func()) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if change(); in.changed != nil {
		close(in.changed)
		in.changed = nil
	}
}

// deliver queues a message, and returns ErrOverflow if the subscriber is cut off. The
// caller holds mu.
func (in *inbox) deliver(m engine.Message, shared *sharedPayload) error {
	size := replySize(m)
	if in.cutOff || in.bytes+size > in.config.InboxLimit && in.config.Overflow == engine.CutOff {
		in.cutOff = true
		return pubsub.ErrOverflow
	}
	for in.bytes+size > in.config.InboxLimit && in.head < len(in.queue) {
		in.gapAhead = in.pop().afterGap || in.gapAhead
		in.dropped++
	}
	if len(in.queue) == cap(in.queue) && in.head > len(in.queue)/2 {
		in.queue, in.head = slices.Delete(in.queue, 0, in.head), 0
	}
	in.queue = append(in.queue, queuedMessage{m, shared, in.gap})
	in.bytes, in.gap = in.bytes+size, false
	return nil
}

// maxIdleCapacity is the largest capacity, in messages, that an empty queue keeps.
const maxIdleCapacity = 4096

func (in *inbox) pop() queuedMessage {
	a := in.queue[in.head]
	in.queue[in.head] = queuedMessage{}
	in.head, in.bytes, in.received = in.head+1, in.bytes-replySize(a.Message), in.received+1
	if in.head == len(in.queue) {
		if in.queue, in.head = in.queue[:0], 0; cap(in.queue) > maxIdleCapacity {
			in.queue = nil
		}
	}
	return a
}

// nextGap returns the flag of a gap that comes before the next message, or nil.
func (in *inbox) nextGap() *bool {
	switch empty := in.head == len(in.queue); {
	case in.gapAhead:
		return &in.gapAhead
	case empty && in.gap:
		return &in.gap
	case !empty && in.queue[in.head].afterGap:
		return &in.queue[in.head].afterGap
	}
	return nil
}

// hasNext reports whether Next would return anything but ErrNoMessage. A gap is reported
// only after the outage has ended, so that a subscriber which then catches up misses
// nothing more.
func (in *inbox) hasNext() bool {
	if in.dropped > 0 || in.cutOff || in.failure != nil {
		return true
	}
	if in.nextGap() != nil {
		return !in.down
	}
	return in.head < len(in.queue)
}

func (in *inbox) Next(context.Context, []byte) (engine.Message, error) {
	if in.lifetime.Err() != nil {
		return engine.Message{}, store.ErrClosed
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	var err error
	switch gap := in.nextGap(); {
	case !in.hasNext():
		err = pubsub.ErrNoMessage
	case in.dropped > 0:
		err, in.dropped = &pubsub.DroppedError{Count: in.dropped}, 0
	case gap != nil && (!in.down || in.cutOff):
		err, *gap = &pubsub.DroppedError{}, false
	case gap == nil && in.head < len(in.queue):
		if p := in.queue[in.head].shared; p != nil {
			_, err = in.config.ReadBody(p.body(), func() ([]byte, error) { return p.data, nil })
		}
		if err == nil {
			return in.pop().Message, nil
		}
	case in.cutOff:
		err = pubsub.ErrOverflow
	default:
		err = in.failure
	}
	return engine.Message{}, err
}

func (in *inbox) Wait(ctx context.Context, deadline time.Time) error {
	for in.lifetime.Err() == nil {
		in.mu.Lock()
		if in.hasNext() {
			in.mu.Unlock()
			return nil
		}
		if ctx.Err() != nil || !deadline.IsZero() && !time.Now().Before(deadline) {
			in.mu.Unlock()
			return cmp.Or(ctx.Err(), pubsub.ErrNoMessage)
		}
		if s := in.live; s != nil && s.lifetime.Err() == nil && s.reader.TryLock() {
			in.mu.Unlock()
			in.readFor(ctx, s, deadline)
			continue
		}
		if in.changed == nil {
			in.changed = make(chan struct{})
		}
		changed := in.changed
		in.mu.Unlock()
		var timeout <-chan time.Time
		if !deadline.IsZero() {
			timeout = time.After(time.Until(deadline))
		}
		select {
		case <-changed:
		case <-in.lifetime.Done():
		case <-timeout:
		case <-ctx.Done():
		}
	}
	return store.ErrClosed
}

func (in *inbox) Backlog(ctx context.Context) (int, error) {
	in.mu.Lock()
	down := in.down
	in.mu.Unlock()
	if !down && in.lockConn(ctx) == nil {
		if in.session != nil {
			_ = in.sync(ctx.Done()) // after a failure, no more messages are on their way
		}
		<-in.connLock
	}
	if in.lifetime.Err() != nil {
		return 0, store.ErrClosed
	} else if err := ctx.Err(); err != nil {
		return 0, err
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	return len(in.queue) - in.head, nil
}

func (in *inbox) info() engine.SubscriberInfo {
	in.mu.Lock()
	defer in.mu.Unlock()
	info := engine.SubscriberInfo{
		ID: in.id, Name: in.config.Name, PID: os.Getpid(), Process: store.ProgramName(), Since: in.since,
		Channels: []string{}, Patterns: []string{},
		Backlog: int64(len(in.queue) - in.head), BacklogBytes: in.bytes, Received: in.received, CutOff: in.cutOff,
	}
	if !in.cutOff {
		info.Channels = append(info.Channels, slices.Sorted(maps.Keys(in.names[engine.KindMessage]))...)
		info.Patterns = append(info.Patterns, slices.Sorted(maps.Keys(in.names[engine.KindPMessage]))...)
	}
	return info
}
