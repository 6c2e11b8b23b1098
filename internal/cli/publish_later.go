package cli

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// A sender has the flags with which publish schedules and deduplicates, and counts what they did.
type sender struct {
	dedupID     string
	dedupWindow time.Duration
	delay       time.Duration
	at          time.Time

	sent, duplicates, scheduled int
	last                        pubsub.Scheduled
}

// newSender returns a sender, and adds its flags to cmd.
func newSender(cmd *cobra.Command) *sender {
	s, f := &sender{dedupWindow: pubsub.DefaultDedupWindow}, cmd.Flags()
	f.StringVar(&s.dedupID, "dedup-id", "", "drop the message if the channel has had this `ID`; later lines get ID#2, ID#3 and so on")
	f.Var((*flags.Duration)(&s.dedupWindow), "dedup-window", "how long to remember --dedup-id")
	f.Var(flags.Age(&s.delay), "delay", "publish this much later")
	f.Var(flags.Time(&s.at), "at", "publish at this time, such as 2030-01-31T09:00:00Z")
	operands := cmd.Args
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		switch {
		case f.Changed("delay") && f.Changed("at"):
			return errors.New("give --delay or --at, not both")
		case f.Changed("dedup-id") && s.dedupID == "":
			return errors.New("--dedup-id is empty")
		case f.Changed("dedup-window") && s.dedupID == "":
			return errors.New("--dedup-window needs --dedup-id")
		}
		return operands(cmd, args)
	}
	return s
}

// publish is PublishBatch with the flags applied. A message that is not published now counts 0.
func (s *sender) publish(ctx context.Context, db *rlite.DB, messages []pubsub.Publication) (counts []int, err error) {
	at := s.at
	if s.delay > 0 {
		at = time.Now().Add(s.delay)
	}
	if at.IsZero() && s.dedupID == "" {
		return db.PublishBatch(ctx, messages)
	}
	var b rlite.Batch
	for i, p := range messages {
		if p.At, p.DedupID, p.DedupWindow = at, s.dedupID, s.dedupWindow; s.dedupID != "" && s.sent+i > 0 {
			p.DedupID += "#" + strconv.Itoa(s.sent+i+1)
		}
		b.Send(p)
	}
	if err := db.Commit(ctx, &b); err != nil {
		if step, ok := errors.AsType[*rlite.StepError](err); ok { // the user knows of no batch
			return nil, step.Err
		}
		return nil, err
	}
	for _, r := range b.Results() {
		if counts, s.sent = append(counts, r.Deliveries), s.sent+1; r.Duplicate {
			s.duplicates++
		} else if r.Scheduled != "" {
			s.scheduled, s.last.ID, s.last.At = s.scheduled+1, r.Scheduled, at
		}
	}
	return counts, nil
}

// report says on standard error what has been dropped or scheduled.
func (s *sender) report(a *app) {
	if s.duplicates > 0 && s.sent == 1 {
		a.warn(fmt.Sprintf("dropped as a duplicate: the dedup id %.100q has been used", s.dedupID))
	} else if s.duplicates > 0 {
		a.warn(fmt.Sprintf("dropped %s of the dedup id %.100q", output.Plural(s.duplicates, "duplicate"), s.dedupID))
	}
	what := output.Plural(s.scheduled, "message")
	if s.scheduled == 1 {
		what = fmt.Sprint("the message ", s.last.ID)
	}
	if s.scheduled > 0 {
		a.warn(fmt.Sprintf("scheduled %s for %s", what, s.last.At.Format(time.RFC3339)))
	}
}
