package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
)

// A row is one job that several contenders do.
type row struct {
	name  string // for -rows and file names
	title string
	// metrics are the figures to show. The first is the headline.
	metrics []metric
	// contenders begin with the one that the others are compared with.
	contenders []contender
	targets    []target
	// maxRounds, if not zero, limits the rounds of a slow row.
	maxRounds int
	// prepare, if any, runs before the trials, without their time limit.
	prepare func(*suite, context.Context) error

	rank int
}

// A contender is one way to do a row's job. The parties of a contender whose
// name starts with "rlite" are the ones that -cpuprofile profiles.
type contender struct {
	name string
	run  func(*trial) (figures, error)
}

func (c contender) isRlite() bool { return strings.HasPrefix(c.name, "rlite") }

// figures are what a trial measured, by the name of the metric.
type figures map[string]float64

// A metric is one kind of figure.
type metric struct {
	name, unit   string
	moreIsBetter bool
}

// advantage returns how many times better the figure ours is than theirs.
func (m metric) advantage(ours, theirs float64) float64 {
	if m.moreIsBetter {
		return ours / theirs
	}
	return theirs / ours
}

var rows []row

// addRows registers rows. Reports list them by rank, then in the order given.
func addRows(rank int, added ...row) {
	for _, r := range added {
		if slices.ContainsFunc(rows, func(other row) bool { return other.name == r.name }) {
			panic(fmt.Sprintf("two rows are named %q", r.name))
		}
		r.rank = rank
		rows = append(rows, r)
	}
	slices.SortStableFunc(rows, func(a, b row) int { return cmp.Compare(a.rank, b.rank) })
}

// chosenRows returns the rows that match and have a contender that matches.
func (c *config) chosenRows() []row {
	var chosen []row
	for _, r := range rows {
		if c.rows.MatchString(r.name) && len(c.chosenContenders(r)) > 0 {
			chosen = append(chosen, r)
		}
	}
	return chosen
}

func (c *config) chosenContenders(r row) []contender {
	return slices.DeleteFunc(slices.Clone(r.contenders), func(x contender) bool {
		return !c.contenders.MatchString(x.name)
	})
}
