package main

import (
	"fmt"
	"math"
)

// A target holds one value, worked out from a row's results, against a bound
// that it must reach and perhaps a further one to aim for.
type target struct {
	label string
	unit  string
	// value is NaN if something that it needs was not measured.
	value     func(result) float64
	atMost    bool
	must, aim float64 // zero for none
}

// lead is the target that a contender be some times better than the best rival.
func lead(label string, m metric, name string, rivals []string, must, aim float64) target {
	return target{label: label, unit: "×", must: must, aim: aim, value: func(r result) float64 {
		least := math.Inf(1)
		for _, rival := range rivals {
			least = min(least, m.advantage(r.median(name, m), r.median(rival, m)))
		}
		return least
	}}
}

// within is the target that a contender be at most some times worse than the
// best rival.
func within(label string, m metric, name string, rivals []string, must, aim float64) target {
	t := lead(label, m, name, rivals, must, aim)
	advantage := t.value
	t.atMost, t.value = true, func(r result) float64 { return 1 / advantage(r) }
	return t
}

// ceiling is the target that a figure stay at or below a bound in every trial.
func ceiling(label string, m metric, name string, must float64) target {
	return target{label: label, unit: " " + m.unit, atMost: true, must: must, value: func(r result) float64 {
		_, highest := r.span(name, m)
		return highest
	}}
}

type verdict string

const (
	met         verdict = "met"
	missed      verdict = "MISSED"
	notMeasured verdict = "not measured"
)

func (t target) judge(value, bound float64) verdict {
	switch {
	case math.IsNaN(value):
		return notMeasured
	case t.atMost && value <= bound, !t.atMost && value >= bound:
		return met
	}
	return missed
}

// describe states a bound and how value fares against it.
func (t target) describe(value, bound float64) string {
	if bound == 0 {
		return ""
	}
	sign := "≥"
	if t.atMost {
		sign = "≤"
	}
	return fmt.Sprintf("%s %g%s: %s", sign, bound, t.unit, t.judge(value, bound))
}
