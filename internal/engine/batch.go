package engine

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
)

// Limits on a [Batch]. They keep a commit within a few milliseconds.
const (
	MaxBatchSteps = 4096
	MaxBatchBytes = 4 << 20
	// MaxCountedPayload is the most that one payload counts toward MaxBatchBytes, since a larger
	// one can be written before the commit.
	MaxCountedPayload = store.MaxInline
)

// Errors of a step that has been given something which it cannot use.
var (
	ErrOtherDB      = errors.New("it belongs to another DB")
	ErrMemberClosed = fmt.Errorf("%w: its member is %w", ErrNotHeld, store.ErrClosed)
)

// Batches commits steps of several systems together.
type Batches interface {
	// Commit carries out every step of b and sets the results of its sends, or does nothing. If
	// a step is to blame, the error is a [*StepError]. Without wait, Commit fails rather than wait
	// for room. The caller has checked the sizes, and that no step settles what another does.
	Commit(ctx context.Context, b Batch, wait bool) error
}

// A Batch is what an rlite.Batch holds: its steps, grouped by what they act on. Each has its
// number in the order in which they were added, from 1.
type Batch struct {
	Locks          []LockStep
	Members        []MemberSteps
	Queues         []QueueSteps
	PriorityQueues []PrioritySteps
	Sends          []SendStep

	Steps int  // of all kinds
	Adds  bool // some step adds data
	Size  int  // of the payloads, names and headers
}

// A LockStep requires that a lock is held.
type LockStep struct {
	Step int
	ID   LockID
	Hold Hold
}

// MemberSteps acknowledge deliveries to one member.
type MemberSteps struct {
	Member   Member
	Name     string // of the subscription
	Receipts []Receipt
	Steps    []int // one for each receipt
}

// QueueSteps are the steps on the bounded queue of one name.
type QueueSteps struct {
	Name  string
	Steps []QueueStep
}

// A QueueStep puts an item, or confirms a reservation if it has a token.
type QueueStep struct {
	Step    int
	QueueID uint64 // as in [QueueRef]

	Item   []byte
	Staged *store.Pin // for the engine on a file

	Token uint64
	Count int // of the reservation's items
}

// PrioritySteps are the steps on one priority queue.
type PrioritySteps struct {
	Name  string
	Steps []PriorityStep
}

// A PriorityStep updates an item, or confirms its reservation if it has a token.
type PriorityStep struct {
	Step       int
	ID, Amount uint32
	Token      uint64
}

// A SendStep publishes a message, now or later.
type SendStep struct {
	Step int
	Publication
	DedupID     string
	DedupWindow time.Duration
	At          Micros     // 0 for now
	Staged      *store.Pin // for the engine on a file

	Result SendResult
}

// SendResult is pubsub.SendResult.
type SendResult struct {
	Deliveries int
	Duplicate  bool
	Scheduled  ScheduleID
}

// A StepError is rlite.StepError.
type StepError struct {
	Step int
	Err  error
}

func (e *StepError) Error() string { return fmt.Sprintf("step %d of the batch: %v", e.Step, e.Err) }
func (e *StepError) Unwrap() error { return e.Err }

// Fail returns err as the error of the step.
func (s *LockStep) Fail(err error) error { return &StepError{s.Step, s.ID.Wrap(err)} }

// Fail returns err as the error of the step that has the receipt i.
func (s *MemberSteps) Fail(i int, err error) error {
	return &StepError{s.Steps[i], WrapError("durable subscription", s.Name, fmt.Errorf("message %d: %w", s.Receipts[i].ID, err))}
}

// Fail returns err as the error of Steps[i].
func (s *QueueSteps) Fail(i int, err error) error {
	return &StepError{s.Steps[i].Step, WrapError("queue", s.Name, err)}
}

// Fail returns err as the error of Steps[i].
func (s *PrioritySteps) Fail(i int, err error) error {
	return &StepError{s.Steps[i].Step, WrapError("priority queue", s.Name, err)}
}

// Fail returns err as the error of the step.
func (s *SendStep) Fail(err error) error {
	return &StepError{s.Step, WrapError("channel", s.Channel, err)}
}

// NeverFits returns the error of steps that put more items than a queue's bound. It is kind, which
// says that the queue is full.
func (s *QueueSteps) NeverFits(bound int, kind error) error {
	puts, _ := s.Counts()
	return s.Fail(s.Put(bound), fmt.Errorf("%w: the batch has %d items for it, and its bound is %d", kind, puts, bound))
}

// Put returns the index in Steps of the put that has n puts before it, or -1 if there is none.
func (s *QueueSteps) Put(n int) int {
	for i := range s.Steps {
		if s.Steps[i].Token == 0 {
			if n == 0 {
				return i
			}
			n--
		}
	}
	return -1
}

// Counts returns how many items the steps put, and how many they confirm.
func (s *QueueSteps) Counts() (puts, confirmed int) {
	for i := range s.Steps {
		if confirmed += s.Steps[i].Count; s.Steps[i].Token == 0 {
			puts++
		}
	}
	return puts, confirmed
}
