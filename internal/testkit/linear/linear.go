// Package linear gathers the calls that child processes make at the same time, and
// has porcupine check that some single order of them explains every result.
package linear

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strconv"
	"testing"

	"github.com/anishathalye/porcupine"
	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
)

// A timed is a call, with its arguments and results in C.
type timed[C any] struct {
	Call       C
	Begin, End int64
}

// now reads a clock that all processes share.
func now() int64 {
	var ts unix.Timespec
	dbtest.OK(unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts))
	return ts.Nano()
}

// Play is a child's side of [Check]. In each round it makes a number of calls.
func Play[C any](calls int, call func(round int) C) error {
	for fmt.Println("ready"); ; {
		line := testproc.Hear()
		if line == "" {
			return nil
		}
		round, made := dbtest.Must(strconv.Atoi(line)), make([]timed[C], calls)
		for i := range made {
			made[i].Begin = now()
			made[i].Call = call(round)
			made[i].End = now()
		}
		if err := json.NewEncoder(os.Stdout).Encode(made); err != nil {
			return err
		}
	}
}

// Check runs rounds until there have been enough in which calls overlapped, and
// returns all the calls. Each round starts from the zero S. step reports whether a
// call's results are right in a state, which it must not change, and gives the next.
func Check[S comparable, C any](t *testing.T, children []*testproc.Child, rounds int, step func(S, C) (bool, S)) (all []C) {
	t.Helper()
	model := porcupine.Model{
		Init: func() any { return *new(S) },
		Step: func(state, call, _ any) (bool, any) { return step(state.(S), call.(C)) },
	}
	for _, child := range children {
		child.Expect("ready")
	}
	for round, overlapping := 0, 0; overlapping < rounds; round++ {
		if round == 200*rounds {
			t.Fatalf("calls overlapped in only %d rounds of %d", overlapping, round)
		}
		history := gather[C](children, round)
		if verdict := porcupine.CheckOperationsTimeout(model, history, testproc.Patience); verdict != porcupine.Ok {
			t.Fatalf("round %d is %s: %+v", round, verdict, history)
		}
		for _, op := range history {
			all = append(all, op.Input.(C))
		}
		if overlaps(history) {
			overlapping++
		}
	}
	for _, child := range children {
		child.Finish()
	}
	return all
}

func gather[C any](children []*testproc.Child, round int) (history []porcupine.Operation) {
	for _, child := range children {
		child.Say(strconv.Itoa(round))
	}
	for i, child := range children {
		var made []timed[C]
		dbtest.OK(json.Unmarshal([]byte(child.Line()), &made))
		for _, c := range made {
			history = append(history, porcupine.Operation{ClientId: i, Input: c.Call, Call: c.Begin, Return: c.End})
		}
	}
	return history
}

func overlaps(history []porcupine.Operation) bool {
	return slices.ContainsFunc(history, func(a porcupine.Operation) bool {
		return slices.ContainsFunc(history, func(b porcupine.Operation) bool { return a.Call < b.Call && b.Call < a.Return })
	})
}
