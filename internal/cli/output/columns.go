package output

import (
	"strings"
	"unicode"

	"golang.org/x/text/width"
)

// runeWidth returns the number of columns that r takes on a terminal.
func runeWidth(r rune) int {
	if unicode.In(r, unicode.Mn, unicode.Me, unicode.Cf) {
		return 0
	}
	if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
		return 2
	}
	return 1
}

func textWidth(text string) (columns int) {
	for _, r := range text {
		columns += runeWidth(r)
	}
	return columns
}

// Shorten cuts text to at most the given number of columns, and marks the cut.
func Shorten(text string, columns int) string {
	used, cut := 0, 0
	for i, r := range text {
		if used < columns {
			cut = i
		}
		if used += runeWidth(r); used > columns {
			return text[:cut] + "…"
		}
	}
	return text
}

// Align pads rows of escaped cells into columns.
func Align(grid [][]string) []string {
	widths := map[int]int{}
	for _, row := range grid {
		for i, cell := range row {
			widths[i] = max(widths[i], textWidth(cell))
		}
	}
	lines := make([]string, len(grid))
	for n, row := range grid {
		for i, cell := range row {
			lines[n] += cell
			if i < len(row)-1 {
				lines[n] += strings.Repeat(" ", widths[i]-textWidth(cell)+2)
			}
		}
	}
	return lines
}
