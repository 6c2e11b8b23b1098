package report

import "github.com/rlitego/rlite-go/rlite/priority"

// PriorityQueue adds one priority queue's length and counters to p.
func PriorityQueue(p *Page, info priority.Info) {
	p.fact("name", "%s", info.Name)
	p.fact("length", "%d", info.Len)
	p.fact("reserved", "%d", info.Reserved)
	p.fact("updates", "%d", info.Updates)
}

// PriorityQueues adds a table of priority queues to p.
func PriorityQueues(p *Page, all []priority.Info) {
	t := p.table("PRIORITY QUEUE", "LENGTH", "RESERVED", "UPDATES", "UPDATES/S")
	for _, q := range all {
		t.row(q.Name, q.Len, q.Reserved, q.Updates, p.rate("priority "+q.Name, q.Updates))
	}
}
