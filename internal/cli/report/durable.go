package report

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/pubsub"
)

// Durables adds a table of durable subscriptions to p.
func Durables(p *Page, all []pubsub.DurableInfo) {
	t := p.table("DURABLE", "MEMBERS", "BACKLOG", "UNACKED", "RETRYING", "PARKED", "DROPPED", "ACKED", "MSG/S", "SUBSCRIBED TO")
	for _, d := range all {
		t.row(d.Name, len(d.Members), d.Backlog, d.Unacked, d.Retrying, d.Parked, d.Dropped, d.Acked,
			p.rate("durable "+d.Name, d.Acked), strings.Join(slices.Concat(d.Config.Channels, d.Config.Patterns), ", "))
	}
}

// Durable adds one durable subscription's settings, counters and members to p.
func Durable(p *Page, d pubsub.DurableInfo) {
	c := d.Config
	p.fact("name", "%s", d.Name)
	p.fact("channels", "%s", cmp.Or(strings.Join(c.Channels, ", "), "-"))
	p.fact("patterns", "%s", cmp.Or(strings.Join(c.Patterns, ", "), "-"))
	p.fact("size", "%s of %s", output.Size(d.Bytes), output.Size(c.MaxBytes))
	if c.MaxAge > 0 {
		p.fact("max age", "%v", c.MaxAge)
	}
	p.fact("overflow", "%v", c.Overflow)
	if c.MaxAttempts > 0 {
		p.fact("max attempts", "%d", c.MaxAttempts)
	}
	if d.Backlog > 0 {
		p.fact("backlog", "%d, the oldest for %s", d.Backlog, p.age(d.Oldest))
	} else {
		p.fact("backlog", "0")
	}
	if d.HeldSince.IsZero() {
		p.fact("unacked", "%d", d.Unacked)
	} else {
		p.fact("unacked", "%d, the oldest held for %s", d.Unacked, p.age(d.HeldSince))
	}
	p.fact("retrying", "%d", d.Retrying)
	p.fact("parked", "%d", d.Parked)
	p.fact("acked", "%d", d.Acked)
	p.fact("dropped", "%d", d.Dropped)
	t := p.table("MEMBER", "PROCESS", "AGE", "UNACKED", "HELD FOR")
	for _, m := range d.Members {
		held := "-"
		if !m.HeldSince.IsZero() {
			held = p.age(m.HeldSince)
		}
		t.row(cmp.Or(m.Name, "-"), fmt.Sprintf("%s[%d]", m.Process, m.PID), p.age(m.Since), m.Unacked, held)
	}
}
