// Package report lays out the text of the info, list and top commands.
//
// A [Page] is a few facts followed by tables. Each system has a file here, with
// functions that add its part to a page. [Database] adds them all.
package report

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/rlite"
)

// maxCell is the most columns that a table shows of one name or list.
const maxCell = 48

// A Page is the text of one info or list command, or of one refresh of top: facts,
// each a name and a value, and then tables.
type Page struct {
	Time     time.Time
	live     bool  // for top: show rates
	previous *Page // nil on the first page
	counters map[string]uint64
	facts    [][]string
	tables   []*table
}

// A table is a list under column headings. It is left out if it has no rows.
type table struct {
	live bool
	head []string
	rows [][]string
}

// Overview returns a page about the whole database. If live is set, the page shows
// rates, measured since previous, which may be nil.
func Overview(info *rlite.Info, now time.Time, live bool, previous *Page) *Page {
	p := &Page{Time: now, live: live, previous: previous, counters: map[string]uint64{}}
	Database(p, *info)
	p.previous = nil // otherwise every earlier page would stay in memory
	return p
}

// fact adds a line to the top of the page.
func (p *Page) fact(name, format string, args ...any) {
	p.facts = append(p.facts, []string{name, output.Printable(fmt.Sprintf(format, args...))})
}

// table adds a table. Columns whose heading ends in "/S" hold rates, and only
// top shows them.
func (p *Page) table(head ...string) *table {
	t := &table{live: p.live, head: head}
	p.tables = append(p.tables, t)
	return t
}

// rate returns how much the counter called key has grown each second since the
// previous page, or "-" if that is unknown.
func (p *Page) rate(key string, counter uint64) string {
	p.counters[key] = counter
	if p.previous == nil {
		return "-"
	}
	before, known := p.previous.counters[key]
	elapsed := p.Time.Sub(p.previous.Time).Seconds()
	if !known || counter < before || elapsed <= 0 {
		return "-"
	}
	rate, decimals := float64(counter-before)/elapsed, 0
	if rate > 0 && rate < 10 {
		decimals = 1
	}
	return strconv.FormatFloat(rate, 'f', decimals, 64)
}

// age returns the time since t in its two largest units.
func (p *Page) age(t time.Time) string {
	switch s := int(max(p.Time.Sub(t), 0).Seconds()); {
	case s < 60:
		return fmt.Sprintf("%ds", s)
	case s < 3600:
		return fmt.Sprintf("%dm%02ds", s/60, s%60)
	case s < 86400:
		return fmt.Sprintf("%dh%02dm", s/3600, s/60%60)
	default:
		return fmt.Sprintf("%dd%02dh", s/86400, s/3600%24)
	}
}

// row adds a row with a cell for each heading. Cells are printed as by
// fmt.Sprint, then escaped and shortened.
func (t *table) row(cells ...any) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		row[i] = cmp.Or(output.Shorten(output.Printable(fmt.Sprint(cell)), maxCell), `""`)
	}
	t.rows = append(t.rows, row)
}

// Lines renders the page. If height is above zero, the longest tables are cut
// to fit it, so that one of them cannot push the others off the screen.
func (p *Page) Lines(height int) []string {
	maxRows := math.MaxInt
	if height > 0 {
		for maxRows = height; maxRows > 2 && p.height(maxRows) > height; {
			maxRows--
		}
	}
	lines := output.Align(p.facts)
	for _, t := range p.tables {
		if len(t.rows) > 0 {
			lines = append(append(lines, ""), t.lines(maxRows)...)
		}
	}
	if height > 0 && len(lines) > height {
		lines = lines[:height]
	}
	return lines
}

// height returns the number of lines on the page if each table is cut to maxRows.
func (p *Page) height(maxRows int) int {
	n := len(p.facts)
	for _, t := range p.tables {
		if len(t.rows) > 0 {
			n += 2 + min(len(t.rows), maxRows)
		}
	}
	return n
}

// lines renders the headings, and at most maxRows lines under them.
func (t *table) lines(maxRows int) []string {
	shown := t.rows
	if len(shown) > maxRows {
		shown = shown[:maxRows-1]
	}
	var grid [][]string
	for _, row := range append([][]string{t.head}, shown...) {
		var cells []string
		for i, cell := range row {
			if t.live || !strings.HasSuffix(t.head[i], "/S") {
				cells = append(cells, cell)
			}
		}
		grid = append(grid, cells)
	}
	lines := output.Align(grid)
	if hidden := len(t.rows) - len(shown); hidden > 0 {
		lines = append(lines, fmt.Sprintf("… and %d more", hidden))
	}
	return lines
}

// Text returns what describe adds to an empty page, without a final newline.
func Text[T any](describe func(*Page, T), value T) string {
	p := &Page{Time: time.Now(), counters: map[string]uint64{}}
	describe(p, value)
	return strings.Trim(strings.Join(p.Lines(0), "\n"), "\n")
}
