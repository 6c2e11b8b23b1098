package web

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite/lock"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// A column heads a table's cells.
type column struct {
	Title string `json:"title"`
	Plot  string `json:"plot,omitempty"` // "backlog" or "rate" to show that plot of the row in the cell
}

// A fact is a labelled value.
type fact struct {
	Label string `json:"label"`
	Value string `json:"value"`
}

const (
	backlogPlot = "backlog"
	ratePlot    = "rate"
	maxListed   = 50 // members, holders or channels of one thing
)

func (s *sample) durables(previous *sample) *table {
	all := s.info.PubSub.Durables
	t := &table{id: "durables", title: "Durable subscriptions", noun: "Durable subscription", columns: []column{
		{Title: "Workers"}, {Title: "Dead letters"}, {Title: "Oldest"}, {"Acked/s", ratePlot}, {"Backlog", backlogPlot},
	}}
	s.track(t, previous, len(all), func(i int) (string, string, point) {
		d := &all[i]
		return d.Name, d.Name, point{backlog: d.Backlog + d.Retrying, done: d.Acked, failed: d.Dropped}
	}, func(r *row) { s.checkDurable(r, &all[r.index]) })
	t.cells = func(r *row) []string {
		d := &all[r.index]
		return []string{count(len(d.Members)), count(d.Parked), s.age(d.Oldest), rate(r.history), count(r.now.backlog)}
	}
	t.facts = func(r *row) []fact {
		d := &all[r.index]
		facts := []fact{
			{"Collects", nameList(d.Config.Channels, d.Config.Patterns)},
			{"Messages", fmt.Sprintf("%s undelivered, %s to retry, %s held by workers", count(d.Backlog), count(d.Retrying), count(d.Unacked))},
			{"So far", fmt.Sprintf("%s acknowledged, %s dropped", count(d.Acked), count(d.Dropped))},
			{"Size", size(d.Bytes)},
			{"Limits", fmt.Sprintf("size %s, age %s, attempts %s; when full: %v",
				limit(d.Config.MaxBytes, size), limit(d.Config.MaxAge, duration), limit(d.Config.MaxAttempts, count), d.Config.Overflow)},
		}
		for _, m := range d.Members[:min(len(d.Members), maxListed)] {
			state := "is idle"
			if m.Unacked > 0 {
				state = fmt.Sprintf("holds %s, the longest for %s", plural(m.Unacked, "message"), s.age(m.HeldSince))
			}
			facts = append(facts, fact{"Worker", memberName(m) + " " + state})
		}
		return facts
	}
	return t
}

func memberName(m pubsub.MemberInfo) string { return process(cmp.Or(m.Name, m.Process), m.PID) }

func (s *sample) checkDurable(r *row, d *pubsub.DurableInfo) {
	if i := slices.IndexFunc(d.Members, func(m pubsub.MemberInfo) bool { return m.HeldSince.Equal(d.HeldSince) }); i >= 0 && s.stuck(d.HeldSince) {
		r.report(critical, "Stuck worker", "%s has held a message for %s.", memberName(d.Members[i]), s.age(d.HeldSince))
	}
	if len(d.Members) == 0 && r.now.backlog > 0 {
		r.report(warning, "No workers", "Nobody is attached to take its %s.", plural(r.now.backlog, "message"))
	} else if d.Unacked == 0 && d.Retrying == 0 && s.stuck(r.stillSince) && s.stuck(d.Oldest) {
		r.report(critical, "Stuck worker", "Its workers have taken none of its %s for %s.", plural(d.Backlog, "message"), s.age(r.stillSince))
	}
	if n := d.Dropped - r.history[0].failed; n > 0 {
		r.report(critical, "Dropping", "Its limits dropped %s in the last two minutes.", plural(n, "message"))
	} else if most := d.Config.MaxBytes; most > 0 && d.Bytes >= most-most/10 {
		r.report(warning, "Nearly full", "It holds %s of at most %s.", size(d.Bytes), size(most))
	}
	if r.reportGrowth(); d.Parked > 0 {
		r.report(warning, "Dead letters", "It has %s.", plural(d.Parked, "parked message"))
	}
}

func (s *sample) subscribers(previous *sample) *table {
	all := s.info.PubSub.Subscribers
	t := &table{id: "subscribers", title: "Subscribers", noun: "Subscriber", columns: []column{
		{Title: "Process id"}, {Title: "Subscriptions"}, {Title: "Age"}, {"Received/s", ratePlot}, {"Backlog", backlogPlot},
	}}
	s.track(t, previous, len(all), func(i int) (string, string, point) {
		return all[i].ID, cmp.Or(all[i].Name, all[i].Process), point{backlog: all[i].Backlog, done: all[i].Received}
	}, func(r *row) {
		if all[r.index].CutOff {
			r.report(critical, "Cut off", "Its inbox overflowed, and it gets no more messages.")
		} else if s.stuck(r.stillSince) {
			r.report(critical, "Not reading", "It has read none of its %s for %s.", plural(r.now.backlog, "message"), s.age(r.stillSince))
		}
		r.reportGrowth()
	})
	t.cells = func(r *row) []string {
		sub := &all[r.index]
		return []string{fmt.Sprint(sub.PID), count(len(sub.Channels) + len(sub.Patterns)), s.age(sub.Since), rate(r.history), count(sub.Backlog)}
	}
	t.facts = func(r *row) []fact {
		sub := &all[r.index]
		return []fact{
			{"Channels", nameList(sub.Channels)}, {"Patterns", nameList(sub.Patterns)},
			{"Process", process(sub.Process, sub.PID)}, {"Unread", size(sub.BacklogBytes)}, {"Received", count(sub.Received)}, {"Id", sub.ID},
		}
	}
	return t
}

func (s *sample) queues(previous *sample) *table {
	all := s.info.Queues
	t := &table{id: "queues", title: "Queues", noun: "Queue", columns: []column{
		{Title: "Bound"}, {Title: "Reserved"}, {"Consumed/s", ratePlot}, {"Backlog", backlogPlot},
	}}
	s.track(t, previous, len(all), func(i int) (string, string, point) {
		return all[i].Name, all[i].Name, point{backlog: int64(all[i].Len), done: all[i].ConsumedMessages}
	}, func(r *row) {
		q := &all[r.index]
		if s.stuck(r.stillSince) && q.Reserved > 0 {
			r.report(critical, "Stuck worker", "Its consumers hold %s, and have finished none for %s.", plural(q.Reserved, "item"), s.age(r.stillSince))
		} else if s.stuck(r.stillSince) {
			r.report(warning, "Not consumed", "Nobody has taken any of its %s for %s.", plural(q.Len, "item"), s.age(r.stillSince))
		}
		if q.Bound > 0 && q.Len >= q.Bound && !q.Closed {
			r.report(warning, "Full", "It is at its bound of %s, so producers wait.", count(q.Bound))
		}
		r.reportGrowth()
	})
	t.cells = func(r *row) []string {
		q := &all[r.index]
		return []string{limit(q.Bound, count), count(q.Reserved), rate(r.history), count(q.Len)}
	}
	t.facts = func(r *row) []fact {
		q, state := &all[r.index], "open"
		if q.Closed {
			state = "closed"
		}
		return []fact{
			{"State", state},
			{"Produced", plural(q.ProducedMessages, "item") + ", " + size(int64(q.ProducedBytes))},
			{"Consumed", plural(q.ConsumedMessages, "item") + ", " + size(int64(q.ConsumedBytes))},
			{"Last producer", displayName(cmp.Or(q.Producer, none))}, {"Last consumer", displayName(cmp.Or(q.Consumer, none))},
		}
	}
	return t
}

func (s *sample) priorityQueues(previous *sample) *table {
	all := s.info.PriorityQueues
	t := &table{id: "priority", title: "Priority queues", noun: "Priority queue", columns: []column{
		{Title: "Reserved"}, {"Updates/s", ratePlot}, {"Backlog", backlogPlot},
	}}
	s.track(t, previous, len(all), func(i int) (string, string, point) {
		return all[i].Name, all[i].Name, point{backlog: int64(all[i].Len), done: all[i].Updates}
	}, (*row).reportGrowth)
	t.cells = func(r *row) []string {
		return []string{count(all[r.index].Reserved), rate(r.history), count(r.now.backlog)}
	}
	t.facts = func(r *row) []fact { return []fact{{"Updates", count(all[r.index].Updates)}} }
	return t
}

func (s *sample) endpoints(previous *sample) *table {
	all, workers := slices.Clone(s.info.Calls.Endpoints), map[string]int{}
	for _, w := range s.info.Calls.Workers {
		workers[w.Endpoint]++
	}
	idle := maps.Clone(workers)
	for _, e := range all {
		delete(idle, e.Name)
	}
	for _, name := range slices.Sorted(maps.Keys(idle)) {
		all = append(all, rpc.EndpointInfo{Name: name})
	}
	t := &table{id: "calls", title: "Calls", noun: "Endpoint", columns: []column{{Title: "Workers"}, {Title: "Running"}, {Title: "Oldest"}, {"Queued", backlogPlot}}}
	s.track(t, previous, len(all), func(i int) (string, string, point) {
		return all[i].Name, all[i].Name, point{backlog: int64(all[i].Queued)}
	}, func(r *row) {
		if e := &all[r.index]; s.stuck(e.Oldest) && e.Running > 0 {
			r.report(warning, "Slow", "Its oldest call was sent %s ago.", s.age(e.Oldest))
		} else if s.stuck(e.Oldest) && e.Queued > 0 {
			r.report(critical, "Not served", "No worker is taking its %s, the oldest sent %s ago.", plural(e.Queued, "call"), s.age(e.Oldest))
		}
		r.reportGrowth()
	})
	t.cells = func(r *row) []string {
		e := &all[r.index]
		return []string{count(workers[e.Name]), count(e.Running), s.age(e.Oldest), count(e.Queued)}
	}
	t.facts = func(r *row) []fact { return []fact{{"Results unseen", count(all[r.index].Finished)}} }
	return t
}

func (s *sample) logs(previous *sample) *table {
	all := s.info.PubSub.Logs
	t := &table{id: "logs", title: "Logs", noun: "Log", columns: []column{{Title: "Size"}, {Title: "Oldest"}, {Title: "Entries"}, {"Appended/s", ratePlot}}}
	s.track(t, previous, len(all), func(i int) (string, string, point) { return all[i].Name, all[i].Name, point{done: all[i].LastSeq} }, nil)
	t.cells = func(r *row) []string {
		l := &all[r.index]
		return []string{size(l.Bytes), s.age(l.Oldest), count(l.Entries), rate(r.history)}
	}
	t.facts = func(r *row) []fact {
		c := &all[r.index].Config
		return []fact{
			{"Collects", nameList(c.Channels, c.Patterns)},
			{"Limits", fmt.Sprintf("entries %s, size %s, age %s", limit(c.MaxEntries, count), limit(c.MaxBytes, size), limit(c.MaxAge, duration))},
		}
	}
	return t
}

func (s *sample) locks() *table {
	all := s.info.Locks
	t := &table{id: "locks", title: "Locks", noun: "Lock", columns: []column{{Title: "Kind"}, {Title: "Held for"}, {Title: "Holders"}, {Title: "Waiters"}}}
	for i, l := range all {
		r := row{index: i, key: string(l.Kind) + " " + l.Name, name: l.Name}
		if len(l.Waiters) > 0 && s.stuck(l.Waiters[0].Since) {
			r.report(warning, "Long wait", "Process %d has waited for %s.", l.Waiters[0].PID, s.age(l.Waiters[0].Since))
		}
		t.rows = append(t.rows, r)
	}
	t.cells = func(r *row) []string {
		l, since := &all[r.index], time.Time{}
		if len(l.Holders) > 0 {
			since = slices.MinFunc(l.Holders, func(a, b lock.Holder) int { return a.Since.Compare(b.Since) }).Since
		}
		return []string{string(l.Kind), s.age(since), count(len(l.Holders)) + " of " + count(l.Slots), count(len(l.Waiters))}
	}
	t.facts = func(r *row) (facts []fact) {
		l := &all[r.index]
		for _, h := range l.Holders[:min(len(l.Holders), maxListed)] {
			facts = append(facts, fact{"Holder", fmt.Sprintf("process %d, for %s, with token %d", h.PID, s.age(h.Since), h.Token)})
		}
		for _, w := range l.Waiters[:min(len(l.Waiters), maxListed)] {
			facts = append(facts, fact{"Waiter", fmt.Sprintf("process %d, for %s", w.PID, s.age(w.Since))})
		}
		return facts
	}
	return t
}

func (s *sample) topics(id, title string, all []pubsub.Topic) *table {
	t := &table{id: id, title: title, noun: strings.TrimSuffix(title, "s"), columns: []column{{Title: "Subscribers"}}, rows: make([]row, len(all))}
	for i, topic := range all {
		t.rows[i] = row{index: i, key: topic.Name, name: topic.Name}
	}
	t.cells = func(r *row) []string { return []string{count(all[r.index].Subscribers)} }
	return t
}
