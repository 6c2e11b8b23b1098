package engine

import "sync/atomic"

// Hidden is a [Handle] for a public struct that has other fields too. The struct embeds it under
// an unexported alias, so that it adds no name to the API:
//
//	type held = engine.Hidden[engine.HeldLock]
//	type Lock struct { held; ... }
//
// Package rlite can then [Reveal] what a delivery, a reservation or a lock holds, for a batch.
type Hidden[T any] struct{ value T }

// Hide returns a Hidden that holds value.
func Hide[T any](value T) Hidden[T] { return Hidden[T]{value} }

func (h Hidden[T]) reveal() T { return h.value }

// Reveal returns the value in a [Hidden], or in a struct that embeds one.
func Reveal[T any, Holder interface{ reveal() T }](holder Holder) T { return holder.reveal() }

// HeldDelivery is the hidden part of a pubsub.Delivery.
type HeldDelivery struct {
	Member  *NamedMember // nil unless a member has received the delivery
	Claimed *atomic.Bool // set by Claim; nil outside Serve
}

// Claim tells Serve that its handler may have settled the delivery itself.
func (h HeldDelivery) Claim() {
	if h.Claimed != nil {
		h.Claimed.Store(true)
	}
}

// HeldItems is the hidden part of a queue.Reservation.
type HeldItems struct {
	Engine Queues
	Ref    QueueRef
	Token  uint64
	Count  int
}

// HeldPriorityItem is the hidden part of a priority.Reservation.
type HeldPriorityItem struct {
	Engine PriorityQueues
	Queue  string
	ID     uint32
	Token  uint64
}

// HeldLock is the hidden part of a lock.Lock.
type HeldLock struct {
	ID       LockID
	Hold     Hold
	Released *atomic.Bool
}
