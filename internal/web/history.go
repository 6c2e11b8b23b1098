package web

import (
	"slices"
	"time"
)

const (
	historySpan = 2 * time.Minute        // what the plots show
	minStep     = 700 * time.Millisecond // between the points of a history
	rateSpan    = 5 * time.Second        // over which a rate is averaged
	trendSpan   = 20 * time.Second       // over which growth is judged
	minGrowth   = 10                     // messages; less is noise
)

// A point is the figures of one thing at one time.
type point struct {
	time    time.Time
	backlog int64
	done    uint64 // a counter of its work
	failed  uint64 // a counter of its drops or failures
}

// A history is points, oldest first. Samples share its array, so only the newest may extend it.
type history []point

// with returns h with p added, unless that is too soon. A counter that has gone down belongs to a
// new thing of the same name, which starts a new history.
func (h history) with(p point) history {
	if len(h) == 0 || p.done < h.last().done || p.failed < h.last().failed {
		return history{p}
	}
	if p.time.Sub(h.last().time) < minStep {
		return h
	}
	return append(h, p).recent(historySpan)
}

func (h history) last() point { return h[len(h)-1] }

// recent returns the fewest last points that cover span, or all.
func (h history) recent(span time.Duration) history {
	from, found := slices.BinarySearchFunc(h, h.last().time.Add(-span), func(p point, t time.Time) int { return p.time.Compare(t) })
	if !found && from > 0 {
		from--
	}
	return h[from:]
}

// rate returns the recent work per second. It is not known until there are two points.
func (h history) rate() (perSecond float64, known bool) {
	if len(h) < 2 {
		return 0, false
	}
	first, last := h.recent(rateSpan)[0], h.last()
	return float64(last.done-first.done) / last.time.Sub(first.time).Seconds(), true
}

// growth returns how fast the backlog has been growing, per second, or 0 unless it has done so
// steadily. It compares the least backlog in three periods, so bursts that are worked off do not count.
func (h history) growth() float64 {
	h = h.recent(trendSpan)
	first, last, n := h[0], h.last(), len(h)
	if n < 3 || last.time.Sub(first.time) < trendSpan/4 || last.backlog-first.backlog < minGrowth {
		return 0
	}
	early, middle, late := h[:n/3].least(), h[n/3:2*n/3].least(), h[2*n/3:].least()
	if early >= middle || middle >= late || last.backlog < h[2*n/3].backlog {
		return 0
	}
	return float64(last.backlog-first.backlog) / last.time.Sub(first.time).Seconds()
}

func (h history) least() int64 {
	least := h[0].backlog
	for _, p := range h {
		least = min(least, p.backlog)
	}
	return least
}

// A plot is pairs of an age in seconds and a value, oldest first.
type plot [][2]float32

func (h history) backlogs(now time.Time) plot {
	values := make(plot, len(h))
	for i, p := range h {
		values[i] = [2]float32{ageInPlot(now, p), float32(p.backlog)}
	}
	return values
}

func (h history) rates(now time.Time) plot {
	values := plot{}
	for i := 1; i < len(h); i++ {
		rate, _ := h[:i+1].rate()
		if i == 1 { // the rate is that of the time since the first point
			values = append(values, [2]float32{ageInPlot(now, h[0]), float32(rate)})
		}
		values = append(values, [2]float32{ageInPlot(now, h[i]), float32(rate)})
	}
	return values
}

func ageInPlot(now time.Time, p point) float32 {
	return float32(now.Sub(p.time).Round(100 * time.Millisecond).Seconds())
}
