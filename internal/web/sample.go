package web

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/rlite"
)

// A sample is the database at one time, with what earlier samples add. It never changes once made.
type sample struct {
	info       rlite.Info
	time       time.Time
	stuckAfter time.Duration

	tables   []*table
	problems []problem // of the database as a whole

	backlog, deadLetters int64 // in all

	// Histories of the whole database.
	messages    history // all backlogs, and the messages published
	parked      history // dead letters, as the backlog
	scheduled   history // likewise
	writeLock   history // nanoseconds waited, and timeouts
	checkpoints history
	drops       history // from plain subscribers, as failures
}

// A level says how bad a problem is.
type level uint8

const (
	healthy level = iota
	warning
	critical
)

// A problem is something that needs attention.
type problem struct {
	Level  level  `json:"level"`
	Label  string `json:"label"`
	Detail string `json:"detail"`
}

// A table is the things of one kind.
type table struct {
	id, title string
	noun      string   // for one of its things
	columns   []column // after the name
	rows      []row    // the worst first, and otherwise as in the Info
	// cells returns the text for a row's columns, and facts what else there is to say about it. They
	// run only for the rows that are shown.
	cells func(*row) []string
	facts func(*row) []fact
}

// A row is one thing, such as a queue.
type row struct {
	index      int    // in its part of the Info
	key, name  string // the key identifies it in its table
	now        point
	history    history   // nil if it has no figures that change
	stillSince time.Time // since when it has had a backlog and done no work
	problems   []problem // the worst first
}

func (r *row) level() level {
	if len(r.problems) == 0 {
		return healthy
	}
	return r.problems[0].Level
}

func (r *row) report(l level, label, format string, args ...any) {
	r.problems = append(r.problems, problem{l, label, fmt.Sprintf(format, args...)})
	slices.SortStableFunc(r.problems, func(a, b problem) int { return cmp.Compare(b.Level, a.Level) })
}

func (r *row) reportGrowth() {
	if growth := r.history.growth(); growth > 0 {
		r.report(warning, "Growing", "The backlog is %s, and grows by %s a second.", count(r.now.backlog), decimal(growth))
	}
}

func newSample(info *rlite.Info, now time.Time, stuckAfter time.Duration, previous *sample) *sample {
	s := &sample{info: *info, time: now, stuckAfter: stuckAfter}
	if previous == nil {
		previous = new(sample)
	}
	s.tables = []*table{
		s.durables(previous), s.subscribers(previous), s.queues(previous), s.priorityQueues(previous), s.endpoints(previous),
		s.logs(previous), s.locks(), s.topics("channels", "Channels", info.PubSub.Channels), s.topics("patterns", "Patterns", info.PubSub.Patterns),
	}
	for _, t := range s.tables {
		slices.SortStableFunc(t.rows, func(a, b row) int { return cmp.Compare(b.level(), a.level()) })
		for i := range t.rows {
			s.backlog += t.rows[i].now.backlog
		}
	}
	for _, d := range info.PubSub.Durables {
		s.deadLetters += d.Parked
	}
	c := &info.Counters
	s.messages = previous.messages.with(point{time: now, backlog: s.backlog, done: info.PubSub.Published})
	s.parked = previous.parked.with(point{time: now, backlog: s.deadLetters})
	s.scheduled = previous.scheduled.with(point{time: now, backlog: info.PubSub.Scheduled})
	s.writeLock = previous.writeLock.with(point{time: now, done: uint64(c.LockWaitTime), failed: c.LockTimeouts})
	s.checkpoints = previous.checkpoints.with(point{time: now, failed: c.CheckpointFailures})
	s.drops = previous.drops.with(point{time: now, failed: c.Dropped})
	s.checkFile()
	return s
}

// lowDisk is the free space below which the page warns.
const lowDisk = 256 << 20

func (s *sample) checkFile() {
	var whole row
	if info := &s.info; info.DiskFull {
		whole.report(critical, "Disk full", "The file cannot grow, so calls that add data fail. Consuming and deleting still work.")
	} else if info.Format != 0 && info.DiskFreeBytes >= 0 && info.DiskFreeBytes < lowDisk {
		whole.report(warning, "Disk low", "The file system has %s free.", size(info.DiskFreeBytes))
	}
	if n := s.info.Counters.CheckpointFailures - s.checkpoints[0].failed; n > 0 {
		whole.report(critical, "Checkpoints fail", "%s failed in the last two minutes.", plural(n, "checkpoint"))
	}
	if n := s.info.Counters.LockTimeouts - s.writeLock[0].failed; n > 0 {
		whole.report(critical, "Write lock", "%s for the write lock timed out in the last two minutes.", plural(n, "wait"))
	}
	if n := s.info.Counters.Dropped - s.drops[0].failed; n > 0 {
		whole.report(warning, "Dropping", "Full inboxes of subscribers dropped %s in the last two minutes.", plural(n, "message"))
	}
	s.problems = whole.problems
}

func (s *sample) table(id string) *table {
	if i := slices.IndexFunc(s.tables, func(t *table) bool { return t.id == id }); i >= 0 {
		return s.tables[i]
	}
	return new(table)
}

// stuck reports whether something has gone on for too long. The zero time is never.
func (s *sample) stuck(since time.Time) bool {
	return !since.IsZero() && s.time.Sub(since) >= s.stuckAfter
}

func (s *sample) age(since time.Time) string {
	if since.IsZero() {
		return none
	}
	return duration(s.time.Sub(since))
}

// maxHistories is how many rows of a table keep more history than a rate needs.
const maxHistories = 1000

// track gives t a row for each of n things, which continues the row with the same key in the previous
// sample. It then calls check, unless that is nil, to report the row's problems.
func (s *sample) track(t *table, previous *sample, n int, figures func(i int) (key, name string, now point), check func(*row)) {
	rows := previous.table(t.id).rows
	earlier := make(map[string]*row, len(rows))
	for i := range rows {
		earlier[rows[i].key] = &rows[i]
	}
	t.rows = make([]row, n)
	byBacklog := make([]*row, n)
	for i := range t.rows {
		r := &t.rows[i]
		r.key, r.name, r.now = figures(i)
		r.index, r.now.time, r.stillSince, byBacklog[i] = i, s.time, s.time, r
		if old := earlier[r.key]; old != nil {
			if r.history = old.history; r.now.backlog > 0 && old.now.backlog > 0 && r.now.done == old.now.done {
				r.stillSince = old.stillSince
			}
		}
		if r.history = r.history.with(r.now); check != nil {
			check(r)
		}
	}
	if n > maxHistories {
		slices.SortStableFunc(byBacklog, func(a, b *row) int { return cmp.Compare(b.now.backlog, a.now.backlog) })
		for _, r := range byBacklog[maxHistories:] {
			r.history = slices.Clone(r.history[max(len(r.history)-2, 0):])
		}
	}
}
