package report

import (
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/rlite"
)

func callSection(p *Page, info *rlite.Info) {
	t := p.table("ENDPOINT", "QUEUED", "RUNNING", "OLDEST")
	for _, e := range info.Calls.Endpoints {
		t.row(e.Name, e.Queued, e.Running, p.age(e.Oldest))
	}
	workers := p.table("WORKER OF", "PID", "CONCURRENCY", "AGE")
	for _, w := range info.Calls.Workers {
		workers.row(w.Endpoint, w.PID, w.Concurrency, p.age(w.Since))
	}
	if info.Calls.Streams > 0 {
		p.fact("calls", "%s stored outside the database", output.Plural(info.Calls.Streams, "stream"))
	}
}
