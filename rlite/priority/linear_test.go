package priority_test

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/linear"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/priority"
)

const fewIDs = 5

type call struct {
	Verb                 string
	Caller               int // from 1
	ID, Amount, Priority uint32
	Err                  string
}

var outcomes = []error{priority.ErrEmpty, priority.ErrNotFound, priority.ErrOverflow, priority.ErrNotHeld, context.DeadlineExceeded}

// randomCaller has at most one reservation at a time.
var randomCaller = testproc.NewRole("random caller", func(args []string) error {
	db, caller := dbtest.Must(rlite.Open(args[0])), dbtest.Must(strconv.Atoi(args[1]))
	random, held := rand.New(rand.NewPCG(1, uint64(caller))), map[int]*priority.Reservation{}
	return linear.Play(40, func(round int) call {
		q, c := db.PriorityQueue(strconv.Itoa(round)), call{Caller: caller, ID: random.Uint32N(fewIDs)}
		ctx, cancel := context.WithTimeout(background, 500*time.Microsecond)
		defer cancel()
		var item priority.Item
		var err error
		switch n, r := random.IntN(100), held[round]; {
		case n < 40:
			c.Verb, c.Amount = "update", []uint32{0, 1, 1, 2, 1 << 31}[random.IntN(5)]
			c.Priority, err = q.Update(background, c.ID, c.Amount)
		case n < 45:
			c.Verb = "score"
			c.Priority, err = q.Score(background, c.ID)
		case n < 50:
			c.Verb, err = "remove", q.Remove(background, c.ID)
		case n < 55:
			item, err = q.Peek(background)
			c.Verb, c.ID, c.Priority = "peek", item.ID, item.Priority
		case n < 75:
			item, err = q.Next(ctx)
			c.Verb, c.ID, c.Priority = "next", item.ID, item.Priority
		case r == nil:
			if held[round], err = q.TryReserve(background); err == nil {
				item = held[round].Item
			}
			c.Verb, c.ID, c.Priority = "reserve", item.ID, item.Priority
		case n < 88:
			c.Verb, c.ID, err, held[round] = "confirm", r.ID, r.Confirm(background), nil
		default:
			c.Verb, c.ID, err, held[round] = "release", r.ID, r.Release(background), nil
		}
		if i := slices.IndexFunc(outcomes, func(e error) bool { return errors.Is(err, e) }); i >= 0 {
			c.Err, err = outcomes[i].Error(), nil
		}
		dbtest.OK(err)
		return c
	})
})

// A rank is a priority and when it was reached, which is 0 for no item.
type rank struct {
	priority uint32
	since    int
}

func (s rank) plus(amount uint32, now int) rank {
	if amount == 0 && s.since != 0 {
		return s
	}
	return rank{s.priority + amount, now}
}

type modelItem struct {
	rank
	holder  int
	updates rank // while it is held
}

type model struct {
	items [fewIDs]modelItem
	clock int
}

func (m model) best() (id uint32, found bool) {
	for i, it := range m.items {
		b := m.items[id]
		if it.since != 0 && it.holder == 0 && (!found || it.priority > b.priority || it.priority == b.priority && it.since < b.since) {
			id, found = uint32(i), true
		}
	}
	return id, found
}

func step(m model, c call) (bool, model) {
	fails := func(err error) bool { return c.Err == err.Error() }
	it := &m.items[c.ID]
	switch c.Verb {
	case "update":
		if c.Amount > math.MaxUint32-it.priority {
			return fails(priority.ErrOverflow), m
		}
		m.clock++
		if it.rank = it.plus(c.Amount, m.clock); it.holder != 0 {
			it.updates = it.updates.plus(c.Amount, m.clock)
		}
		return c.Err == "" && c.Priority == it.priority, m
	case "score", "remove":
		if it.since == 0 {
			return fails(priority.ErrNotFound), m
		}
		if c.Verb == "remove" {
			*it = modelItem{}
		}
		return c.Err == "" && c.Priority == it.priority, m
	case "confirm", "release":
		if it.holder != c.Caller {
			return fails(priority.ErrNotHeld), m
		}
		if c.Verb == "confirm" {
			it.rank = it.updates
		}
		*it = modelItem{rank: it.rank}
		return c.Err == "", m
	}
	id, found := m.best()
	if fails(context.DeadlineExceeded) || !found {
		return fails(context.DeadlineExceeded) || fails(priority.ErrEmpty), m
	}
	ok := c.Err == "" && c.ID == id && c.Priority == it.priority
	switch c.Verb {
	case "next":
		*it = modelItem{}
	case "reserve":
		it.holder = c.Caller
	}
	return ok, m
}

func TestHistoriesAreLinearizable(t *testing.T) {
	db := dbtest.New(t, rlite.WithJournalSize(32<<10))
	var children []*testproc.Child
	for i := range 4 {
		children = append(children, randomCaller.Start(t, db.Path(), strconv.Itoa(i+1)))
	}
	seen := map[string]int{}
	for _, c := range linear.Check(t, children, 40, step) {
		seen[c.Verb+": "+c.Err]++
	}
	for _, want := range []string{"next: ", "confirm: ", "release: ", "update: " + priority.ErrOverflow.Error()} {
		if seen[want] == 0 {
			t.Errorf("no call ended in %q: %v", want, seen)
		}
	}
	t.Log(seen)
}
