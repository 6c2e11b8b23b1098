package main

import (
	"fmt"
	"html"
	"slices"
	"strings"
)

// The chart's measures, in pixels.
const (
	chartColumns = 2
	chartMargin  = 20
	panelWidth   = 440
	panelHeading = 42
	panelGap     = 20
	nameWidth    = 124
	barLength    = 230
	barPitch     = 22
	barHeight    = 15
)

// chart draws a panel of bars for each row in which rlite has a peer or a
// baseline, except the smaller size of each stall row. Each panel has a linear scale of its own, from zero.
func chart(outcomes []outcome) string {
	outcomes = slices.DeleteFunc(slices.Clone(outcomes), func(o outcome) bool {
		if strings.HasPrefix(o.name, "stall-") && !strings.HasSuffix(o.name, "-10x") {
			return true
		}
		return !slices.ContainsFunc(o.contenders, func(c contender) bool { return !c.isRlite() && len(o.Trials[c.name]) > 0 })
	})
	var body strings.Builder
	y := chartMargin
	for line := range slices.Chunk(outcomes, chartColumns) {
		bars := 0
		for i, o := range line {
			drawPanel(&body, o, chartMargin+i*panelWidth, y)
			bars = max(bars, len(o.measured()))
		}
		y += panelHeading + bars*barPitch + panelGap
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" role="img" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#1f2328">
<title>rlite beside its peers</title>
<rect width="%[1]d" height="%[2]d" fill="#fff"/>
%[3]s<text x="%[4]d" y="%[5]d" fill="#59636e">Bars are medians; the thin lines span the lowest and highest trial. Each panel has its own scale.</text>
</svg>
`, 2*chartMargin+chartColumns*panelWidth, y+chartMargin+8, body.String(), chartMargin, y+8)
}

func drawPanel(b *strings.Builder, o outcome, x, y int) {
	m := o.metrics[0]
	better := "shorter"
	if m.moreIsBetter {
		better = "longer"
	}
	fmt.Fprintf(b, `<g transform="translate(%d %d)">`+"\n", x, y)
	fmt.Fprintf(b, `<text y="14" font-size="14" font-weight="bold">%s</text>`+"\n", html.EscapeString(o.title))
	fmt.Fprintf(b, `<text y="31" fill="#59636e">%s; %s is better</text>`+"\n", html.EscapeString(m.unit), better)
	longest := 0.0
	for _, name := range o.measured() {
		_, highest := o.span(name, m)
		longest = max(longest, highest)
	}
	length := func(v float64) float64 {
		if v <= 0 {
			return 0
		}
		return barLength * v / longest
	}
	for i, name := range o.measured() {
		top := panelHeading + i*barPitch
		colour := "#b6bec7"
		if (contender{name: name}).isRlite() {
			colour = "#2f81f7"
		}
		median := o.median(name, m)
		lowest, highest := o.span(name, m)
		fmt.Fprintf(b, `<text x="%d" y="%d" text-anchor="end">%s</text>`+"\n", nameWidth-8, top+12, html.EscapeString(name))
		fmt.Fprintf(b, `<rect x="%d" y="%d" width="%.1f" height="%d" fill="%s"/>`+"\n",
			nameWidth, top, max(length(median), 1), barHeight, colour)
		fmt.Fprintf(b, `<path d="M%.1f %.1fH%.1f" stroke="#1f2328"/>`+"\n",
			nameWidth+length(lowest), float64(top)+barHeight/2.0, nameWidth+length(highest))
		fmt.Fprintf(b, `<text x="%.1f" y="%d">%s</text>`+"\n", nameWidth+length(highest)+6, top+12, number(median))
	}
	b.WriteString("</g>\n")
}
