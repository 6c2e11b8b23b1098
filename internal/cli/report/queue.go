package report

import (
	"cmp"
	"fmt"

	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// Queue adds one queue's state and counters to p.
func Queue(p *Page, info queue.Info) {
	p.fact("name", "%s", info.Name)
	p.fact("state", "%s", queueState(info))
	p.fact("length", "%d", info.Len)
	p.fact("reserved", "%d", info.Reserved)
	p.fact("bound", "%s", queueBound(info))
	p.fact("produced", "%s, %s", output.Plural(int(info.ProducedMessages), "item"), output.Size(int64(info.ProducedBytes)))
	p.fact("consumed", "%s, %s", output.Plural(int(info.ConsumedMessages), "item"), output.Size(int64(info.ConsumedBytes)))
	p.fact("producer", "%s", cmp.Or(info.Producer, "-"))
	p.fact("consumer", "%s", cmp.Or(info.Consumer, "-"))
}

func queueState(info queue.Info) string {
	if info.Closed {
		return "closed"
	}
	return "open"
}

func queueBound(info queue.Info) string {
	if info.Bound == 0 {
		return "none"
	}
	return fmt.Sprint(info.Bound)
}

// Queues adds a table of queues to p.
func Queues(p *Page, all []queue.Info) {
	t := p.table("QUEUE", "STATE", "LENGTH", "BOUND", "PRODUCED", "IN/S", "CONSUMED", "OUT/S")
	for _, q := range all {
		t.row(q.Name, queueState(q), q.Len, queueBound(q),
			q.ProducedMessages, p.rate("queue in "+q.Name, q.ProducedMessages),
			q.ConsumedMessages, p.rate("queue out "+q.Name, q.ConsumedMessages))
	}
}
