package report

import (
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/rlite"
)

// Database adds the file and every system to p, in the order in which they are shown.
func Database(p *Page, info rlite.Info) {
	fileSection(p, &info)
	pubSubSection(p, &info)
	Durables(p, info.PubSub.Durables)
	Logs(p, info.PubSub.Logs)
	Queues(p, info.Queues)
	PriorityQueues(p, info.PriorityQueues)
	callSection(p, &info)
	Locks(p, info.Locks)
}

func fileSection(p *Page, info *rlite.Info) {
	p.fact("database", "%s", info.Path)
	if info.Format == 0 { // the database is on Redis
		return
	}
	p.fact("file", "%s, format %d, generation %d", output.Size(info.FileBytes), info.Format, info.Generation)
	p.fact("journal", "%s of %s used", output.Size(info.JournalUsedBytes), output.Size(info.JournalBytes))
	if info.DiskFull {
		p.fact("disk", "full")
	}
}
