package cli

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rlitego/rlite-go/rlite"
)

// maxCell is the most columns that a table shows of one name or list.
const maxCell = 48

// sections holds the parts of info and top, by their place on the page.
var sections = map[int][]func(*report, *rlite.Info){}

// registerSection adds a part to info and top. Lower places come first: the
// file is 0 and pub/sub is 10. Call it from an init.
func registerSection(place int, section func(*report, *rlite.Info)) {
	sections[place] = append(sections[place], section)
}

// A report is one page of info or top: a few facts, then tables.
type report struct {
	now      time.Time
	live     bool    // for top: show rates
	previous *report // nil on the first page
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

// newReport lays out info. Rates are measured against previous.
func newReport(info *rlite.Info, now time.Time, live bool, previous *report) *report {
	r := &report{now: now, live: live, previous: previous, counters: map[string]uint64{}}
	describeAll(r, *info)
	r.previous = nil // or every page would stay in memory
	return r
}

func describeAll(r *report, info rlite.Info) {
	for _, place := range slices.Sorted(maps.Keys(sections)) {
		for _, section := range sections[place] {
			section(r, &info)
		}
	}
}

// fact adds a line to the top of the page.
func (r *report) fact(name, format string, args ...any) {
	r.facts = append(r.facts, []string{name, printable(fmt.Sprintf(format, args...))})
}

// table adds a table. Columns whose heading ends in "/S" hold rates, and only
// top shows them.
func (r *report) table(head ...string) *table {
	t := &table{live: r.live, head: head}
	r.tables = append(r.tables, t)
	return t
}

// rate returns how much the counter called key has grown each second since the
// previous page, or "-" if that is unknown.
func (r *report) rate(key string, counter uint64) string {
	r.counters[key] = counter
	if r.previous == nil {
		return "-"
	}
	before, known := r.previous.counters[key]
	elapsed := r.now.Sub(r.previous.now).Seconds()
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
func (r *report) age(t time.Time) string {
	switch s := int(max(r.now.Sub(t), 0).Seconds()); {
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
		row[i] = cmp.Or(shorten(printable(fmt.Sprint(cell)), maxCell), `""`)
	}
	t.rows = append(t.rows, row)
}

// lines renders the page. If height is above zero, the longest tables are cut
// to fit it, so that one of them cannot push the others off the screen.
func (r *report) lines(height int) []string {
	most := math.MaxInt
	if height > 0 {
		for most = height; most > 2 && r.height(most) > height; {
			most--
		}
	}
	lines := align(r.facts)
	for _, t := range r.tables {
		if len(t.rows) > 0 {
			lines = append(append(lines, ""), t.lines(most)...)
		}
	}
	if height > 0 && len(lines) > height {
		lines = lines[:height]
	}
	return lines
}

// height returns the number of lines if no table has over most under its headings.
func (r *report) height(most int) int {
	n := len(r.facts)
	for _, t := range r.tables {
		if len(t.rows) > 0 {
			n += 2 + min(len(t.rows), most)
		}
	}
	return n
}

// lines renders the headings, and at most most lines under them.
func (t *table) lines(most int) []string {
	shown := t.rows
	if len(shown) > most {
		shown = shown[:most-1]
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
	lines := align(grid)
	if hidden := len(t.rows) - len(shown); hidden > 0 {
		lines = append(lines, fmt.Sprintf("… and %d more", hidden))
	}
	return lines
}
