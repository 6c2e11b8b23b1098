package queue_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/linear"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// A call has items of one byte, so that a string is a sequence of them.
type call struct {
	Verb   string
	Number int    // the bound, the most to get, how many were put, or the length
	Items  string // offered or got
	Err    string
}

var outcomes = []error{queue.ErrDeleted, queue.ErrNotFound, queue.ErrExists, queue.ErrClosed, queue.ErrFull, queue.ErrEmpty, context.DeadlineExceeded}

var randomCaller = testproc.NewRole("random caller", func(args []string) error {
	db := dbtest.Must(rlite.Open(args[0]))
	random := rand.New(rand.NewPCG(1, uint64(dbtest.Must(strconv.Atoi(args[1])))))
	return linear.Play(40, func(round int) (c call) {
		q, item := db.Queue(strconv.Itoa(round)), func() []byte { return []byte{byte('0' + random.IntN(75))} }
		ctx, cancel := context.WithTimeout(background, 500*time.Microsecond)
		defer cancel()
		var err error
		switch n := random.IntN(100); {
		case n < 12:
			c = call{Verb: "create", Number: random.IntN(4)}
			err = q.Create(background, c.Number)
		case n < 35:
			c = call{Verb: "put", Items: string(item())}
			err = q.Put(ctx, []byte(c.Items))
		case n < 50:
			a, b := item(), item()
			c = call{Verb: "try put", Items: string(a) + string(b)}
			c.Number, err = q.TryPutBatch(background, [][]byte{a, b})
		case n < 73:
			var got []byte
			got, err = q.Get(ctx)
			c = call{Verb: "get", Number: 1, Items: string(got)}
		case n < 88:
			var got [][]byte
			got, err = q.TryGetBatch(background, 2)
			c = call{Verb: "get", Number: 2, Items: string(slices.Concat(got...))}
		case n < 94:
			c.Verb = "len"
			c.Number, err = q.Len(background)
		case n < 96:
			c.Verb, err = "close", q.Close(background)
		default:
			c.Verb, err = "delete", q.Delete(background)
		}
		if i := slices.IndexFunc(outcomes, func(e error) bool { return errors.Is(err, e) }); i >= 0 {
			c.Err, err = outcomes[i].Error(), nil
		}
		dbtest.OK(err)
		return c
	})
})

type model struct {
	exists, closed bool
	bound          int
	items          string
}

func step(m model, c call) (bool, model) {
	fails := func(err error) bool { return c.Err == err.Error() }
	room := len(c.Items)
	if m.bound > 0 {
		room = min(room, m.bound-len(m.items))
	}
	switch {
	case fails(context.DeadlineExceeded):
		return true, m
	case c.Verb == "create" && m.exists:
		return fails(queue.ErrExists), m
	case c.Verb == "create":
		return c.Err == "", model{exists: true, bound: c.Number}
	case !m.exists:
		return fails(queue.ErrNotFound) || fails(queue.ErrDeleted), m
	case c.Verb == "delete":
		return c.Err == "", model{}
	case c.Verb == "len":
		return c.Err == "" && c.Number == len(m.items), m
	case c.Verb == "get" && m.items != "":
		n := min(c.Number, len(m.items))
		ok := c.Err == "" && c.Items == m.items[:n]
		m.items = m.items[n:]
		return ok, m
	case m.closed:
		return fails(queue.ErrClosed), m
	case c.Verb == "get":
		return fails(queue.ErrEmpty), m
	case c.Verb == "close":
		m.closed = true
		return c.Err == "", m
	}
	m.items += c.Items[:room]
	if c.Verb == "put" {
		return c.Err == "" && room == 1, m
	}
	return c.Number == room && (room == len(c.Items) && c.Err == "" || room < len(c.Items) && fails(queue.ErrFull)), m
}

func TestHistoriesAreLinearizable(t *testing.T) {
	db := dbtest.New(t, rlite.WithJournalSize(16<<10))
	var children []*testproc.Child
	for i := range 4 {
		children = append(children, randomCaller.Start(t, db.Path(), strconv.Itoa(i)))
	}
	seen := map[string]int{}
	for _, c := range linear.Check(t, children, 40, step) {
		seen[c.Verb+": "+c.Err]++
	}
	for _, want := range []string{"put: ", "get: ", fmt.Sprint("get: ", queue.ErrClosed), fmt.Sprint("try put: ", queue.ErrFull)} {
		if seen[want] == 0 {
			t.Errorf("no call ended in %q: %v", want, seen)
		}
	}
	t.Log(seen)
}
