package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// shortID is the number of digits that stand for a subscriber without a name.
const shortID = 8

func init() {
	register(groupDatabase, newInfoCommand)
	registerSection(0, fileSection)
	registerSection(10, pubSubSection)
}

func newInfoCommand(a *app) *cobra.Command {
	return asView(a, &cobra.Command{
		Use:   "info",
		Short: "Show the database and who is using it",
		Long: `Show the size of the database, its channels and patterns, and each subscriber's
name, process, backlog and age. Long names are shortened; --json has them whole.`,
		Example: `  rlite info
  rlite info --json | jq .file_bytes`,
	}, func(ctx context.Context, db *rlite.DB, _ []string) (rlite.Info, error) { return db.Info(ctx) }, asReport(a, describeAll))
}

func fileSection(r *report, info *rlite.Info) {
	r.fact("database", "%s", info.Path)
	if info.Format == 0 { // it is on Redis
		return
	}
	r.fact("file", "%s, format %d, generation %d", formatSize(info.FileBytes), info.Format, info.Generation)
	r.fact("journal", "%s of %s used", formatSize(info.JournalUsedBytes), formatSize(info.JournalBytes))
}

func pubSubSection(r *report, info *rlite.Info) {
	ps := info.PubSub
	receivers := plural(len(ps.Subscribers), "subscriber")
	if len(ps.Durables) > 0 {
		receivers += ", " + plural(len(ps.Durables), "durable subscription")
	}
	r.fact("pub/sub", "%s, %s, %s", receivers, plural(len(ps.Channels), "channel"), plural(len(ps.Patterns), "pattern"))
	if r.live {
		r.fact("published", "%d, %s per second", ps.Published, r.rate("published", ps.Published))
	} else {
		r.fact("published", "%d", ps.Published)
	}

	// Those furthest behind come first, since top may have room for only a few.
	subscribers := slices.SortedFunc(slices.Values(ps.Subscribers), func(a, b pubsub.SubscriberInfo) int {
		return cmp.Or(cmp.Compare(b.Backlog, a.Backlog), a.Since.Compare(b.Since), cmp.Compare(a.ID, b.ID))
	})
	t := r.table("SUBSCRIBER", "PROCESS", "AGE", "BACKLOG", "RECEIVED", "MSG/S", "SUBSCRIBED TO")
	for _, s := range subscribers {
		backlog := fmt.Sprint(s.Backlog)
		if s.Backlog > 0 {
			backlog += " (" + formatSize(s.BacklogBytes) + ")"
		}
		topics := strings.Join(slices.Concat(s.Channels, s.Patterns), ", ")
		switch {
		case s.CutOff:
			topics = strings.TrimSpace("(cut off) " + topics)
		case len(s.Channels)+len(s.Patterns) == 0:
			topics = "-"
		}
		t.row(cmp.Or(s.Name, s.ID[:min(len(s.ID), shortID)]), fmt.Sprintf("%s[%d]", s.Process, s.PID), r.age(s.Since),
			backlog, s.Received, r.rate("subscriber "+s.ID, s.Received), topics)
	}
	topicTable(r, "CHANNEL", ps.Channels)
	topicTable(r, "PATTERN", ps.Patterns)
}

func topicTable(r *report, heading string, topics []pubsub.Topic) {
	t := r.table(heading, "SUBSCRIBERS")
	for _, topic := range topics {
		t.row(topic.Name, topic.Subscribers)
	}
}
