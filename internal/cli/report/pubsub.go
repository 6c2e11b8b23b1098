package report

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// shortID is how many digits of its id are shown for a subscriber without a name.
const shortID = 8

func pubSubSection(p *Page, info *rlite.Info) {
	ps := info.PubSub
	receivers := output.Plural(len(ps.Subscribers), "subscriber")
	if len(ps.Durables) > 0 {
		receivers += ", " + output.Plural(len(ps.Durables), "durable subscription")
	}
	if len(ps.Logs) > 0 {
		receivers += ", " + output.Plural(len(ps.Logs), "log")
	}
	p.fact("pub/sub", "%s, %s, %s", receivers, output.Plural(len(ps.Channels), "channel"), output.Plural(len(ps.Patterns), "pattern"))
	if p.live {
		p.fact("published", "%d, %s per second", ps.Published, p.rate("published", ps.Published))
	} else {
		p.fact("published", "%d", ps.Published)
	}
	if ps.Scheduled > 0 {
		p.fact("scheduled", "%s, the next at %s", output.Plural(int(ps.Scheduled), "message"), ps.NextDue.Format(time.RFC3339))
	}
	if ps.DedupIDs > 0 {
		p.fact("dedup ids", "%d", ps.DedupIDs)
	}

	// The subscribers with the largest backlog come first, since top may have room for only a few.
	subscribers := slices.SortedFunc(slices.Values(ps.Subscribers), func(a, b pubsub.SubscriberInfo) int {
		return cmp.Or(cmp.Compare(b.Backlog, a.Backlog), a.Since.Compare(b.Since), cmp.Compare(a.ID, b.ID))
	})
	t := p.table("SUBSCRIBER", "PROCESS", "AGE", "BACKLOG", "RECEIVED", "MSG/S", "SUBSCRIBED TO")
	for _, s := range subscribers {
		backlog := fmt.Sprint(s.Backlog)
		if s.Backlog > 0 {
			backlog += " (" + output.Size(s.BacklogBytes) + ")"
		}
		topics := strings.Join(slices.Concat(s.Channels, s.Patterns), ", ")
		switch {
		case s.CutOff:
			topics = strings.TrimSpace("(cut off) " + topics)
		case len(s.Channels)+len(s.Patterns) == 0:
			topics = "-"
		}
		t.row(cmp.Or(s.Name, s.ID[:min(len(s.ID), shortID)]), fmt.Sprintf("%s[%d]", s.Process, s.PID), p.age(s.Since),
			backlog, s.Received, p.rate("subscriber "+s.ID, s.Received), topics)
	}
	topicTable(p, "CHANNEL", ps.Channels)
	topicTable(p, "PATTERN", ps.Patterns)
}

func topicTable(p *Page, heading string, topics []pubsub.Topic) {
	t := p.table(heading, "SUBSCRIBERS")
	for _, topic := range topics {
		t.row(topic.Name, topic.Subscribers)
	}
}
