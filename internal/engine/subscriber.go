package engine

import (
	"context"
	"maps"
	"slices"
	"sync"
)

// A Subscriber is what a pubsub.Subscriber holds: an inbox, and the names that it has
// been subscribed to.
type Subscriber struct {
	Inbox Inbox
	Quick QuickInbox // Inbox, if that is one, or else nil
	// Postponed has the errors that ended batches, which the next reads are to return.
	Postponed ErrorStack

	changing chan struct{} // held during a change of subscriptions
	mu       sync.Mutex    // guards names
	names    [Kinds]map[string]struct{}
}

// A QuickInbox is an [Inbox] that has a shorter way than Next for most messages.
type QuickInbox interface {
	// NextAtHand takes the next message if that is easy, and otherwise says what to do instead. The
	// message comes as separate values, which stay in registers where a struct would be copied.
	NextAtHand(buffer []byte) (kind Kind, channel, pattern string, payload []byte, next NextStep)
	// BatchAtHand is NextAtHand for up to most messages, and stops once their payloads have maxBytes.
	// It calls add for each. If it returns 0, those calls count for nothing.
	BatchAtHand(most, maxBytes int, add func(kind Kind, channel, pattern string, payload []byte)) (taken int)
}

// A NextStep is the outcome of [QuickInbox.NextAtHand].
type NextStep uint8

// The outcomes.
const (
	UseNext NextStep = iota
	UseWait          // a caller that would wait for a message can leave out Next
	Taken
)

// NewSubscriber opens an inbox that is subscribed to names.
func NewSubscriber(ctx context.Context, e PubSub, config InboxConfig, kind Kind, names []string) (*Handle[Subscriber], error) {
	inbox, err := e.OpenInbox(ctx, config, kind, names)
	if err != nil {
		return nil, err
	}
	h := NewHandle(Subscriber{Inbox: inbox, changing: make(chan struct{}, 1), names: [Kinds]map[string]struct{}{{}, {}, {}}})
	h.Value().Quick, _ = inbox.(QuickInbox)
	h.Value().remember(kind, names, true)
	return h, nil
}

// Change adds or removes subscriptions. Removing no names removes all of the kind.
func (s *Subscriber) Change(ctx context.Context, kind Kind, names []string, add bool) (err error) {
	select {
	case s.changing <- struct{}{}:
		defer func() { <-s.changing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if add {
		err = s.Inbox.Subscribe(ctx, kind, names)
	} else {
		if len(names) == 0 {
			names = s.Names(kind)
		}
		err = s.Inbox.Unsubscribe(ctx, kind, names)
	}
	if err == nil {
		s.remember(kind, names, add)
	}
	return err
}

func (s *Subscriber) remember(kind Kind, names []string, add bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range names {
		if add {
			s.names[kind][name] = struct{}{}
		} else {
			delete(s.names[kind], name)
		}
	}
}

// Names returns the names of one kind, sorted.
func (s *Subscriber) Names(kind Kind) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Sorted(maps.Keys(s.names[kind]))
}
