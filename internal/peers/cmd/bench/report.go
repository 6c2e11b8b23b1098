package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
)

// number writes a figure to three significant digits.
func number(v float64) string {
	if math.IsNaN(v) || math.IsInf(v, 0) {
		return "–"
	}
	if v == 0 {
		return "0"
	}
	v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'e', 2, 64), 64) // round first: 999.7 k is 1.00 M
	suffix := ""
	switch {
	case v >= 1e6:
		v, suffix = v/1e6, " M"
	case v >= 1e4:
		v, suffix = v/1e3, " k"
	}
	decimals := max(0, 2-int(math.Floor(math.Log10(math.Abs(v)))))
	return strconv.FormatFloat(v, 'f', decimals, 64) + suffix
}

func (m metric) format(v float64) string { return strings.TrimSpace(number(v) + " " + m.unit) }

func (t target) format(v float64) string {
	if math.IsNaN(v) {
		return number(v)
	}
	return number(v) + t.unit
}

// measured returns the names of the contenders that have figures.
func (o outcome) measured() []string {
	var names []string
	for _, c := range o.contenders {
		if len(o.Trials[c.name]) > 0 {
			names = append(names, c.name)
		}
	}
	return names
}

// cells describes one contender: its headline median, that figure's range, how
// many times better the row's first contender is, and its other medians.
func (o outcome) cells(name string) (median, span, ratio, others string) {
	m := o.metrics[0]
	median = m.format(o.median(name, m))
	if len(o.Trials[name]) > 1 {
		lowest, highest := o.span(name, m)
		span = number(lowest) + " to " + number(highest)
	}
	first := o.contenders[0].name
	if r := m.advantage(o.median(first, m), o.median(name, m)); name != first && !math.IsNaN(r) {
		ratio = number(r) + "×"
	}
	var rest []string
	for _, m := range o.metrics[1:] {
		switch v := o.median(name, m); {
		case m == checkpoints && !math.IsNaN(v):
			rest = append(rest, fmt.Sprintf("%s %.0f", m.name, v))
		case !math.IsNaN(v):
			rest = append(rest, m.name+" "+m.format(v))
		}
	}
	return median, span, ratio, strings.Join(rest, ", ")
}

// labelled puts a label before text, unless there is no text.
func labelled(label, text string) string {
	if text == "" {
		return ""
	}
	return label + " " + text
}

func writeList(w io.Writer, rows []row) {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, r := range rows {
		var names []string
		for _, c := range r.contenders {
			names = append(names, c.name)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\n", r.name, r.title, strings.Join(names, " "))
	}
	table.Flush()
}

func writeText(w io.Writer, o outcome) {
	fmt.Fprintf(w, "%s: %s\n", o.name, o.title)
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', tabwriter.DiscardEmptyColumns)
	for _, name := range o.measured() {
		median, span, ratio, others := o.cells(name)
		fmt.Fprintf(table, "  %s\v%s %s\v%s\v%s\v%s\n", name, o.metrics[0].name, median, span, labelled("lead", ratio), others)
	}
	table.Flush()
	for _, c := range o.contenders {
		if why, failed := o.Failed[c.name]; failed {
			fmt.Fprintf(w, "  %s FAILED: %s\n", c.name, why)
		}
	}
	for _, t := range o.targets {
		v := t.value(o.result)
		fmt.Fprintf(table, "  > %s\v%s\v%s\v%s\n", t.label, t.format(v),
			labelled("must", t.describe(v, t.must)), labelled("aim", t.describe(v, t.aim)))
	}
	table.Flush()
	fmt.Fprintln(w)
}

func writeSummary(w io.Writer, outcomes []outcome) {
	musts, aims := map[verdict]int{}, map[verdict]int{}
	var behind []string
	for _, o := range outcomes {
		for _, t := range o.targets {
			v := t.value(o.result)
			if t.aim != 0 {
				aims[t.judge(v, t.aim)]++
			}
			if t.must != 0 {
				musts[t.judge(v, t.must)]++
			}
			if t.must != 0 && t.judge(v, t.must) == missed {
				behind = append(behind, o.name)
			}
		}
	}
	const tally = "%s: %d met, %d missed, %d not measured.\n"
	fmt.Fprintf(w, tally, "Musts", musts[met], musts[missed], musts[notMeasured])
	fmt.Fprintf(w, tally, "Aims", aims[met], aims[missed], aims[notMeasured])
	if len(behind) > 0 {
		fmt.Fprintf(w, "Rows that miss a must: %s.\n", strings.Join(slices.Compact(behind), ", "))
	}
}

// markdown returns a table of figures, a table of targets, and their setting.
func markdown(outcomes []outcome) string {
	var b strings.Builder
	line := func(cells ...string) { fmt.Fprintf(&b, "| %s |\n", strings.Join(cells, " | ")) }
	b.WriteString("| Job | Contender | Median | Range | rlite's lead | Also |\n|---|---|--:|--:|--:|---|\n")
	for _, o := range outcomes {
		title := o.title
		for _, c := range o.contenders {
			if _, failed := o.Failed[c.name]; failed {
				line(title, c.name, "failed", "", "", "")
			} else if len(o.Trials[c.name]) > 0 {
				median, span, ratio, others := o.cells(c.name)
				line(title, c.name, o.headlineLabel()+median, span, ratio, others)
			} else {
				continue
			}
			title = ""
		}
	}
	b.WriteString("\n| Job | Target | Measured | Must | Aim |\n|---|---|--:|---|---|\n")
	var settings []string
	for _, o := range outcomes {
		title := o.title
		for _, t := range o.targets {
			v := t.value(o.result)
			line(title, t.label, t.format(v), t.describe(v, t.must), t.describe(v, t.aim))
			title = ""
		}
		if !slices.Contains(settings, o.Setting) {
			settings = append(settings, o.Setting)
		}
	}
	for _, setting := range settings {
		fmt.Fprintf(&b, "\n%s\n", setting)
	}
	return b.String()
}

// headlineLabel names the headline figure where its unit alone does not.
func (r row) headlineLabel() string {
	if m := r.metrics[0]; m.name != messageRate.name && m != medianTime && len(r.metrics) > 1 {
		return m.name + " "
	}
	return ""
}
