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

func init() {
	registerSection(15, func(r *report, info *rlite.Info) { durableTable(r, info.PubSub.Durables) })
}

func durableTable(r *report, all []pubsub.DurableInfo) {
	t := r.table("DURABLE", "MEMBERS", "BACKLOG", "UNACKED", "RETRYING", "PARKED", "DROPPED", "ACKED", "MSG/S", "SUBSCRIBED TO")
	for _, d := range all {
		t.row(d.Name, len(d.Members), d.Backlog, d.Unacked, d.Retrying, d.Parked, d.Dropped, d.Acked,
			r.rate("durable "+d.Name, d.Acked), strings.Join(slices.Concat(d.Config.Channels, d.Config.Patterns), ", "))
	}
}

func newDurableInfoCommand(a *app) *cobra.Command {
	return asView(a, &cobra.Command{
		Use: "info NAME", Short: "Show a subscription's settings, messages and members",
		Example: "  rlite durable info mailer --json",
	}, func(ctx context.Context, db *rlite.DB, args []string) (pubsub.DurableInfo, error) {
		return db.Durable(args[0]).Info(ctx)
	}, asReport(a, describeDurable))
}

func describeDurable(r *report, d pubsub.DurableInfo) {
	c := d.Config
	r.fact("name", "%s", d.Name)
	r.fact("channels", "%s", cmp.Or(strings.Join(c.Channels, ", "), "-"))
	r.fact("patterns", "%s", cmp.Or(strings.Join(c.Patterns, ", "), "-"))
	r.fact("size", "%s of %s", formatSize(d.Bytes), formatSize(c.MaxBytes))
	if c.MaxAge > 0 {
		r.fact("max age", "%v", c.MaxAge)
	}
	r.fact("overflow", "%v", c.Overflow)
	if c.MaxAttempts > 0 {
		r.fact("max attempts", "%d", c.MaxAttempts)
	}
	if d.Backlog > 0 {
		r.fact("backlog", "%d, the oldest for %s", d.Backlog, r.age(d.Oldest))
	} else {
		r.fact("backlog", "0")
	}
	r.fact("unacked", "%d", d.Unacked)
	r.fact("retrying", "%d", d.Retrying)
	r.fact("parked", "%d", d.Parked)
	r.fact("acked", "%d", d.Acked)
	r.fact("dropped", "%d", d.Dropped)
	t := r.table("MEMBER", "PROCESS", "AGE", "UNACKED")
	for _, m := range d.Members {
		t.row(cmp.Or(m.Name, "-"), fmt.Sprintf("%s[%d]", m.Process, m.PID), r.age(m.Since), m.Unacked)
	}
}
