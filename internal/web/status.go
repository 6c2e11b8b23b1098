package web

import (
	"cmp"
	"context"
	"encoding/base64"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	pageRows    = 10
	maxProblems = 20
	// A request for the status takes a sample up to statusAge old, and waits statusTimeout for one.
	statusAge     = 500 * time.Millisecond
	statusTimeout = 3 * time.Second
)

// A status is what the page shows. Its size does not grow with the database's.
type status struct {
	Error        string  `json:"error,omitempty"` // why the rest is old or missing
	Database     string  `json:"database"`
	Age          float64 `json:"age"`  // of the sample, in seconds
	Span         float64 `json:"span"` // of the plots, in seconds
	AllowChanges bool    `json:"allowChanges"`

	Problems     []problemView `json:"problems,omitempty"` // the worst first
	ProblemCount int           `json:"problemCount"`
	Tiles        []tile        `json:"tiles,omitempty"`
	Tables       []tableView   `json:"tables,omitempty"` // those that have rows
	Storage      []fact        `json:"storage,omitempty"`
	Detail       *detail       `json:"detail,omitempty"`
}

// A problemView is the problems of one row, or one problem of the database.
type problemView struct {
	Table    string    `json:"table,omitempty"`
	Key      string    `json:"key"`
	Noun     string    `json:"noun"`
	Name     string    `json:"name"`
	Problems []problem `json:"problems"`
}

// A tile is one figure of the whole database.
type tile struct {
	Title string `json:"title"`
	Value string `json:"value"`
	Unit  string `json:"unit"`
	Plot  plot   `json:"plot"`
}

type tableView struct {
	ID       string    `json:"id"`
	Title    string    `json:"title"`
	Columns  []column  `json:"columns"`
	Opens    bool      `json:"opens"` // its rows have details
	Matching int       `json:"matching"`
	From     int       `json:"from"`
	PageRows int       `json:"pageRows"`
	Rows     []rowView `json:"rows"`
}

type rowView struct {
	Key      string    `json:"key"`
	Name     string    `json:"name"`
	Problems []problem `json:"problems,omitempty"`
	Cells    []string  `json:"cells"`
	Backlog  plot      `json:"backlog,omitempty"`
	Rate     plot      `json:"rate,omitempty"`
}

// A detail is all that is known of one row.
type detail struct {
	rowView
	Noun    string   `json:"noun"`
	Columns []column `json:"columns"`
	Facts   []fact   `json:"facts,omitempty"`
}

// A key goes to the page and back in base64, since it can be any bytes.
func encodeKey(key string) string { return base64.RawURLEncoding.EncodeToString([]byte(key)) }

func decodeKey(text string) (string, error) {
	key, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil {
		return "", refusal{http.StatusBadRequest, "the key is not base64"}
	}
	return string(key), nil
}

// status answers a query with these parameters, all optional:
//
//	filter       text that the names of the rows contain
//	from.TABLE   the first row to show of a table
//	table, key   the row whose detail to show
func (s *server) status(ctx context.Context, r *http.Request) (*status, error) {
	query := r.URL.Query()
	key, err := decodeKey(query.Get("key"))
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	latest, err := s.sampler.get(ctx, statusAge)
	out := &status{AllowChanges: s.AllowChanges, Span: historySpan.Seconds()}
	if err != nil {
		out.Error = printable(err.Error(), maxPayloadBytes, "")
	}
	if latest == nil {
		return out, nil
	}
	out.Database, out.Age = displayName(latest.info.Path), time.Since(latest.time).Seconds()
	out.Tiles, out.Storage, out.Detail = latest.tiles(), latest.storage(), latest.detail(query.Get("table"), key)
	out.Problems, out.ProblemCount = latest.worstProblems()
	for _, t := range latest.tables {
		if len(t.rows) > 0 {
			out.Tables = append(out.Tables, t.view(query, latest.time))
		}
	}
	return out, nil
}

func (t *table) view(query url.Values, now time.Time) tableView {
	filter := strings.ToLower(query.Get("filter"))
	var matching []int
	for i := range t.rows {
		if filter == "" || strings.Contains(strings.ToLower(t.rows[i].name), filter) {
			matching = append(matching, i)
		}
	}
	from, _ := strconv.Atoi(query.Get("from." + t.id))
	from = max(0, min(from, (len(matching)-1)/pageRows*pageRows)) // rows may have gone since the page asked
	v := tableView{ID: t.id, Title: t.title, Columns: t.columns, Opens: t.facts != nil, Matching: len(matching), From: from, PageRows: pageRows, Rows: []rowView{}}
	for _, i := range matching[from:min(from+pageRows, len(matching))] {
		v.Rows = append(v.Rows, t.rowView(&t.rows[i], now))
	}
	return v
}

func (t *table) rowView(r *row, now time.Time) rowView {
	return rowView{
		Key: encodeKey(r.key), Name: displayName(r.name), Problems: r.problems, Cells: t.cells(r),
		Backlog: r.history.backlogs(now), Rate: r.history.rates(now),
	}
}

// detail returns nil if there is no such row.
func (s *sample) detail(id, key string) *detail {
	t := s.table(id)
	for i := range t.rows {
		if r := &t.rows[i]; r.key == key && t.facts != nil {
			return &detail{rowView: t.rowView(r, s.time), Noun: t.noun, Columns: t.columns, Facts: t.facts(r)}
		}
	}
	return nil
}

// worstProblems returns the first of the things that have problems, and how many there are.
func (s *sample) worstProblems() (worst []problemView, all int) {
	for _, p := range s.problems {
		worst = append(worst, problemView{Noun: "Database", Name: displayName(s.info.Path), Problems: []problem{p}})
	}
	all = len(worst)
	for _, t := range s.tables {
		for i := 0; i < len(t.rows) && t.rows[i].level() != healthy; i++ {
			if all++; i < maxProblems {
				r := &t.rows[i]
				worst = append(worst, problemView{Table: t.id, Key: encodeKey(r.key), Noun: t.noun, Name: displayName(r.name), Problems: r.problems})
			}
		}
	}
	slices.SortStableFunc(worst, func(a, b problemView) int { return cmp.Compare(b.Problems[0].Level, a.Problems[0].Level) })
	return worst[:min(len(worst), maxProblems)], all
}

func (s *sample) tiles() []tile {
	tiles := []tile{
		{"Published", rate(s.messages), "per second", s.messages.rates(s.time)},
		{"Backlog", count(s.backlog), "in all", s.messages.backlogs(s.time)},
		{"Dead letters", count(s.deadLetters), "parked", s.parked.backlogs(s.time)},
	}
	if ps := &s.info.PubSub; ps.Scheduled > 0 {
		next := "due now"
		if ps.NextDue.After(s.time) {
			next = "next in " + duration(ps.NextDue.Sub(s.time))
		}
		tiles = append(tiles, tile{"Scheduled", count(ps.Scheduled), next, s.scheduled.backlogs(s.time)})
	}
	if s.info.Format == 0 { // on Redis
		return tiles
	}
	waited := none
	if nanos, known := s.writeLock.rate(); known {
		waited = decimal(nanos / float64(time.Millisecond))
	}
	return append(tiles, tile{"Write lock waits", waited, "ms per second", s.writeLock.rates(s.time)})
}

func (s *sample) storage() []fact {
	info := &s.info
	facts := []fact{{"Published", count(info.PubSub.Published)}, {"Dedup ids", count(info.PubSub.DedupIDs)}}
	if info.Format == 0 { // on Redis
		return facts
	}
	free := none
	if info.DiskFreeBytes >= 0 {
		free = size(info.DiskFreeBytes)
	}
	return append(facts, fact{"File", size(info.FileBytes)}, fact{"Journal in use", size(info.JournalUsedBytes)}, fact{"Free disk", free},
		fact{"Checkpoints", count(info.Counters.Checkpoints)})
}
