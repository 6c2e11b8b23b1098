package metrics

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

const prefix = "rlite_"

// A builder collects families.
type builder struct {
	now      time.Time
	maxNames int
	families []Family
}

// single adds a family without labels, which has a series only if it applies.
func (b *builder) single(applies bool, kind Type, name, help string, value float64) {
	f := Family{Name: prefix + name, Help: help, Type: kind}
	if applies {
		f.Series = []Series{{Value: value}}
	}
	b.families = append(b.families, f)
}

// A group adds families that have a series for each name among its items.
type group[T any] struct {
	*builder
	label  string
	items  []T
	values [][]string // the label values of each series
	series []int      // for each item, an index into values
}

func newGroup[T any](b *builder, label string, items []T, nameOf func(*T) string) *group[T] {
	g := &group[T]{builder: b, label: label, items: items, series: make([]int, len(items))}
	names := make([]string, len(items))
	for i := range items {
		names[i] = nameOf(&items[i])
	}
	distinct := slices.Compact(slices.Sorted(slices.Values(names)))
	own := distinct[:min(len(distinct), b.maxNames)]
	for _, name := range own {
		g.values = append(g.values, []string{labelValue(name)})
	}
	if len(distinct) > len(own) {
		g.values = append(g.values, []string{Others})
	}
	for i, name := range names {
		g.series[i], _ = slices.BinarySearch(own, name) // the rest sort after all of own
	}
	return g
}

// add adds a family. Where items share a series, merge combines their values.
func (g *group[T]) add(kind Type, name, help string, value func(*T) float64, merge func(a, b float64) float64) {
	series := make([]Series, len(g.values))
	for i := range series {
		series[i].Labels = g.values[i]
	}
	for i := range g.items {
		s := &series[g.series[i]]
		s.Value = merge(s.Value, value(&g.items[i]))
	}
	g.families = append(g.families, Family{Name: prefix + name, Help: help, Type: kind, Labels: []string{g.label}, Series: series})
}

func sum(a, b float64) float64 { return a + b }

func (g *group[T]) gauge(name, help string, value func(*T) float64) {
	g.add(Gauge, name, help, value, sum)
}

func (g *group[T]) counter(name, help string, value func(*T) float64) {
	g.add(Counter, name, help, value, sum)
}

// greatest adds a gauge whose values make no sense as a sum.
func (g *group[T]) greatest(name, help string, value func(*T) float64) {
	g.add(Gauge, name, help, value, func(a, b float64) float64 { return max(a, b) })
}

// age adds a gauge of the seconds since a time, which is 0 for the zero time.
func (g *group[T]) age(name, help string, since func(*T) time.Time) {
	g.greatest(name, help, func(item *T) float64 {
		if t := since(item); !t.IsZero() {
			return g.now.Sub(t).Round(time.Millisecond).Seconds()
		}
		return 0
	})
}

const (
	maxLabelBytes = 128
	hashMark      = "…"
)

// labelValue returns a short, printable UTF-8 string for a name, which can be any bytes. A name
// that it has to change gets a hash after hashMark, so that different names keep different values.
func labelValue(name string) string {
	plain := len(name) <= maxLabelBytes && utf8.ValidString(name) && !strings.ContainsFunc(name, unicode.IsControl)
	if plain && name != Others && !strings.Contains(name, hashMark) {
		return name
	}
	start := strings.Map(func(r rune) rune {
		if r == utf8.RuneError || unicode.IsControl(r) {
			return '?'
		}
		return r
	}, name[:min(len(name), maxLabelBytes)])
	hash := sha256.Sum256([]byte(name))
	return fmt.Sprintf("%s%s%x", start, hashMark, hash[:12])
}

func flag(set bool) float64 {
	if set {
		return 1
	}
	return 0
}

// fraction returns the part of a limit that is used, or 0 if there is no limit.
func fraction(used, limit int64) float64 {
	if limit <= 0 {
		return 0
	}
	return float64(used) / float64(limit)
}
