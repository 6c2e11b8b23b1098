package report

import (
	"cmp"
	"slices"
	"strings"

	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/pubsub"
)

// Logs adds a table of logs to p.
func Logs(p *Page, all []pubsub.LogInfo) {
	t := p.table("LOG", "ENTRIES", "SIZE", "LAST SEQ", "OLDEST", "MSG/S", "SUBSCRIBED TO")
	for _, l := range all {
		oldest := "-"
		if l.Entries > 0 {
			oldest = p.age(l.Oldest)
		}
		t.row(l.Name, l.Entries, output.Size(l.Bytes), l.LastSeq, oldest,
			p.rate("log "+l.Name, l.LastSeq), strings.Join(slices.Concat(l.Config.Channels, l.Config.Patterns), ", "))
	}
}

// Log adds one log's settings and counts to p.
func Log(p *Page, l pubsub.LogInfo) {
	c := l.Config
	p.fact("name", "%s", l.Name)
	p.fact("channels", "%s", cmp.Or(strings.Join(c.Channels, ", "), "-"))
	p.fact("patterns", "%s", cmp.Or(strings.Join(c.Patterns, ", "), "-"))
	if c.MaxEntries > 0 {
		p.fact("max entries", "%d", c.MaxEntries)
	}
	if c.MaxAge > 0 {
		p.fact("max age", "%v", c.MaxAge)
	}
	if c.MaxBytes > 0 {
		p.fact("max bytes", "%s", output.Size(c.MaxBytes))
	}
	p.fact("size", "%s", output.Size(l.Bytes))
	if l.Entries > 0 {
		p.fact("entries", "%d, the oldest for %s", l.Entries, p.age(l.Oldest))
		p.fact("first seq", "%d", l.FirstSeq)
	} else {
		p.fact("entries", "0")
	}
	p.fact("last seq", "%d", l.LastSeq)
}
