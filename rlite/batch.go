package rlite

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite/lock"
	"github.com/rlitego/rlite-go/rlite/priority"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// Limits on a [Batch]. Past either, Commit fails with [ErrMessageTooLarge].
const (
	// MaxBatchSteps counts a Confirm once for each of its items.
	MaxBatchSteps = engine.MaxBatchSteps
	// MaxBatchBytes counts names, headers and payloads, but no payload as more than 32 KiB.
	MaxBatchBytes = engine.MaxBatchBytes
)

// A Batch is a list of steps that [DB.Commit] carries out together or not at all. The zero value is empty
// and ready. Its methods only record the steps and copy the payloads. Commit reports any error.
//
// A Batch is for one goroutine at a time. The handles, deliveries, reservations and locks in it
// must come from the DB that commits it.
type Batch struct {
	steps   engine.Batch
	locks   []*lock.Lock // one for each of steps.Locks
	origins []origin

	cost, bytes int   // toward MaxBatchSteps and MaxBatchBytes
	err         error // of the first step that is bound to fail; later steps are only counted
	committed   bool
	payloads    []byte // holds the copies
	borrows     bool   // it is committed within the call that fills it, and so needs no copies
}

// An origin is the engine of a queue, and the first step that has used it. It lets Commit refuse a
// queue of another DB.
type origin struct {
	queues         engine.Queues // nil for a priority queue
	priorityQueues engine.PriorityQueues
	step           int
}

// A Reservation is a *[queue.Reservation] or a *[priority.Reservation].
type Reservation interface {
	Confirm(ctx context.Context) error
	Release(ctx context.Context) error
}

// A StepError is the error of a Commit that failed because of one step.
type StepError struct {
	Step int // 1 for the first that was added to the batch
	Err  error
}

// Error names the step and the cause.
func (e *StepError) Error() string { return (*engine.StepError)(e).Error() }

// Unwrap returns the cause.
func (e *StepError) Unwrap() error { return e.Err }

// Send publishes or schedules a message, as [DB.Send] does. A repeat of a DedupID is dropped, and the
// other steps go ahead. [Batch.Results] tells what became of each message.
func (b *Batch) Send(p pubsub.Publication) {
	step, err := sendStepFor(&p)
	if !b.begin(1, len(p.Channel)+len(p.DedupID)+len(step.Headers), len(p.Payload)) {
		return
	}
	if step.Step = b.steps.Steps; err != nil {
		b.err = step.Fail(err)
		return
	}
	step.Payload, b.steps.Adds = b.keep(p.Payload), true
	b.steps.Sends = append(b.steps.Sends, step)
}

// Put adds an item to a bounded queue.
func (b *Batch) Put(q *queue.Queue, item []byte) {
	if q == nil {
		b.refuse(errors.New("the queue is nil"))
	} else if state := (*engine.Handle[engine.Queue])(q).Value(); b.begin(1, len(state.Ref.Name), len(item)) {
		b.addQueueStep(state.Engine, state.Ref.Name, engine.QueueStep{QueueID: state.Ref.ID, Item: b.keep(item)})
		b.steps.Adds = true
	}
}

// Update adds amount to the priority of an item, as [priority.Queue.Update] does.
func (b *Batch) Update(q *priority.Queue, id, amount uint32) {
	if q == nil {
		b.refuse(errors.New("the priority queue is nil"))
	} else if state := (*engine.Handle[engine.PriorityQueue])(q).Value(); b.begin(1, len(state.Name), 0) {
		b.addPriorityStep(state.Engine, state.Name, engine.PriorityStep{ID: id, Amount: amount})
		b.steps.Adds = true
	}
}

// Ack acknowledges a delivery. The batch fails if its member no longer holds it.
func (b *Batch) Ack(d pubsub.Delivery) {
	held := engine.Reveal(d)
	if held.Claim(); held.Member == nil {
		b.refuse(pubsub.ErrNotHeld)
		return
	} else if !b.begin(1, 0, 0) {
		return
	}
	all := &b.steps.Members
	i := slices.IndexFunc(*all, func(m engine.MemberSteps) bool { return m.Member == held.Member.Engine })
	if i < 0 {
		i = extend(all)
		m := &(*all)[i]
		m.Member, m.Name, m.Receipts, m.Steps = held.Member.Engine, held.Member.Subscription, m.Receipts[:0], m.Steps[:0]
	}
	m := &(*all)[i]
	m.Receipts, m.Steps = append(m.Receipts, engine.Receipt{ID: d.ID, Attempt: d.Attempt}), append(m.Steps, b.steps.Steps)
}

// Confirm confirms a reservation, with all its items. The batch fails if the reservation is over.
// The room that it makes in a bounded queue counts for the batch's own items.
func (b *Batch) Confirm(r Reservation) {
	switch r := r.(type) {
	case *queue.Reservation:
		if r != nil && engine.Reveal(r).Engine != nil {
			b.confirmItems(engine.Reveal(r))
			return
		}
	case *priority.Reservation:
		if r != nil && engine.Reveal(r).Engine != nil {
			b.confirmPriorityItem(engine.Reveal(r))
			return
		}
	}
	b.refuse(fmt.Errorf("%w: the %T is not one that Reserve has returned", ErrNotHeld, r))
}

func (b *Batch) confirmItems(held engine.HeldItems) {
	if b.begin(held.Count, len(held.Ref.Name), 0) {
		b.addQueueStep(held.Engine, held.Ref.Name, engine.QueueStep{QueueID: held.Ref.ID, Token: held.Token, Count: held.Count})
	}
}

func (b *Batch) confirmPriorityItem(held engine.HeldPriorityItem) {
	if b.begin(1, len(held.Queue), 0) {
		b.addPriorityStep(held.Engine, held.Queue, engine.PriorityStep{ID: held.ID, Token: held.Token})
	}
}

// Require makes the batch fail unless l is held at the moment of the commit. It leaves l held.
func (b *Batch) Require(l *lock.Lock) {
	if l == nil || engine.Reveal(l).Hold == nil {
		b.refuse(fmt.Errorf("%w: the lock is not one that Acquire has returned", ErrNotHeld))
	} else if held := engine.Reveal(l); b.begin(1, len(held.ID.Name), 0) {
		b.steps.Locks, b.locks = append(b.steps.Locks, engine.LockStep{Step: b.steps.Steps, ID: held.ID, Hold: held.Hold}), append(b.locks, l)
	}
}

// Len returns the number of steps.
func (b *Batch) Len() int { return b.steps.Steps }

// Results says what became of each Send, in order. It is nil unless the last Commit succeeded.
func (b *Batch) Results() []pubsub.SendResult {
	if !b.committed {
		return nil
	}
	return engine.ConvertAll(b.steps.Sends, func(s engine.SendStep) pubsub.SendResult { return sendResultOf(s.Result) })
}

// Reset empties the batch, and keeps its memory for the next steps.
func (b *Batch) Reset() {
	s := &b.steps
	*b = Batch{locks: b.locks[:0], origins: b.origins[:0], payloads: b.payloads[:0], steps: engine.Batch{
		Locks: s.Locks[:0], Members: s.Members[:0], Queues: s.Queues[:0], PriorityQueues: s.PriorityQueues[:0], Sends: s.Sends[:0],
	}}
}

// begin counts a step, and reports whether to record it.
func (b *Batch) begin(cost, names, payload int) bool {
	if b.steps.Sends == nil {
		b.allocate()
	}
	b.steps.Steps, b.steps.Size, b.committed = b.steps.Steps+1, b.steps.Size+names+payload, false
	b.cost, b.bytes = b.cost+cost, b.bytes+names+min(payload, engine.MaxCountedPayload)
	switch {
	case b.err != nil:
	case b.cost > MaxBatchSteps:
		b.fail(fmt.Errorf("%w: a batch has at most %d steps, and a Confirm counts once for each item", ErrMessageTooLarge, MaxBatchSteps))
	case b.bytes > MaxBatchBytes:
		b.fail(fmt.Errorf("%w: a batch has at most %d bytes, of which a payload counts at most %d", ErrMessageTooLarge, MaxBatchBytes, engine.MaxCountedPayload))
	default:
		b.fail(store.CheckTransaction(b.steps.Size))
	}
	return b.err == nil
}

// allocate makes room for the steps of a usual job, in one allocation in place of five.
func (b *Batch) allocate() {
	room := new(struct {
		sends    [2]engine.SendStep
		members  [1]engine.MemberSteps
		receipts [1]engine.Receipt
		steps    [1]int
		payloads [128]byte
	})
	room.members[0].Receipts, room.members[0].Steps = room.receipts[:0], room.steps[:0]
	b.steps.Sends, b.steps.Members, b.payloads = room.sends[:0], room.members[:0], room.payloads[:0]
}

// fail has Commit fail at the latest step, unless err is nil.
func (b *Batch) fail(err error) {
	if err != nil {
		b.err = &engine.StepError{Step: b.steps.Steps, Err: err}
	}
}

// refuse counts a step that cannot be done.
func (b *Batch) refuse(err error) {
	if b.begin(1, 0, 0) {
		b.fail(err)
	}
}

// keep returns a copy of a payload. Small ones share blocks of memory.
func (b *Batch) keep(payload []byte) []byte {
	if b.borrows {
		return payload
	} else if len(payload) > engine.MaxCountedPayload {
		return slices.Clone(payload)
	}
	if len(payload) > cap(b.payloads)-len(b.payloads) {
		b.payloads = make([]byte, 0, 2*max(len(payload), cap(b.payloads)))
	}
	b.payloads = append(b.payloads, payload...)
	return b.payloads[len(b.payloads)-len(payload):]
}

// extend lengthens a slice by an element that may be left from before a Reset, and returns its index.
func extend[T any](all *[]T) int {
	*all = slices.Grow(*all, 1)[:len(*all)+1]
	return len(*all) - 1
}

func (b *Batch) noteOrigin(queues engine.Queues, priorityQueues engine.PriorityQueues) {
	if !slices.ContainsFunc(b.origins, func(o origin) bool { return o.queues == queues && o.priorityQueues == priorityQueues }) {
		b.origins = append(b.origins, origin{queues, priorityQueues, b.steps.Steps})
	}
}

func (b *Batch) addQueueStep(of engine.Queues, name string, step engine.QueueStep) {
	all := &b.steps.Queues
	i := slices.IndexFunc(*all, func(q engine.QueueSteps) bool { return q.Name == name })
	if i < 0 {
		i = extend(all)
		(*all)[i] = engine.QueueSteps{Name: name, Steps: (*all)[i].Steps[:0]}
	}
	step.Step = b.steps.Steps
	(*all)[i].Steps = append((*all)[i].Steps, step)
	b.noteOrigin(of, nil)
}

func (b *Batch) addPriorityStep(of engine.PriorityQueues, name string, step engine.PriorityStep) {
	all := &b.steps.PriorityQueues
	i := slices.IndexFunc(*all, func(q engine.PrioritySteps) bool { return q.Name == name })
	if i < 0 {
		i = extend(all)
		(*all)[i] = engine.PrioritySteps{Name: name, Steps: (*all)[i].Steps[:0]}
	}
	step.Step = b.steps.Steps
	(*all)[i].Steps = append((*all)[i].Steps, step)
	b.noteOrigin(nil, of)
}
