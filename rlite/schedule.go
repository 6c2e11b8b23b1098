package rlite

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/pubsub"
)

// Schedule is [DB.Send] for a caller who may want to cancel the message. It returns the message's
// id, which is empty if p.At has come already and the message has been published.
func (db *DB) Schedule(ctx context.Context, p pubsub.Publication) (pubsub.ScheduleID, error) {
	result, err := db.commitOne(ctx, &p)
	return result.Scheduled, err
}

// Scheduled yields the messages that wait for their time, in the order in which they will be
// published. It reads a few at a time, and ends after yielding an error.
func (db *DB) Scheduled(ctx context.Context) iter.Seq2[pubsub.Scheduled, error] {
	return func(yield func(pubsub.Scheduled, error) bool) {
		for after := (engine.ScheduleID{}); ; {
			page, err := db.engines.Schedule.Scheduled(ctx, after)
			if err != nil {
				yield(pubsub.Scheduled{}, err)
			}
			if err != nil || len(page) == 0 {
				return
			}
			for _, m := range page {
				p := pubsub.Publication{Channel: m.Channel, Payload: m.Payload, Headers: m.Headers.Decode(), Key: m.Headers.Key(), At: m.ID.Due.Time()}
				if after = m.ID; !yield(pubsub.Scheduled{ID: pubsub.ScheduleID(m.ID.String()), Publication: p}, nil) {
					return
				}
			}
		}
	}
}

// CancelScheduled removes a scheduled message. If it succeeds, the message is never published. It
// returns [pubsub.ErrNotFound] if the message has been published or cancelled already.
func (db *DB) CancelScheduled(ctx context.Context, id pubsub.ScheduleID) (err error) {
	parsed, found := engine.ParseScheduleID(string(id))
	if found {
		found, err = db.engines.Schedule.Cancel(ctx, parsed)
	}
	if err == nil && !found {
		err = pubsub.ErrNotFound
	}
	return engine.WrapError("scheduled message", string(id), err)
}

// needsCommit reports whether sending p takes more than a publish.
func needsCommit(p *pubsub.Publication) bool { return p.DedupID != "" || !p.At.IsZero() }

// The limits on times keep them within what Lua's numbers hold exactly.
var latestAt = time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC)

const longestDedupWindow = 100 * 365 * 24 * time.Hour

// sendStepFor returns p as a step of a batch.
func sendStepFor(p *pubsub.Publication) (step engine.SendStep, err error) {
	if step.Publication, err = publicationFor(p); err != nil || !needsCommit(p) {
		return step, err
	}
	switch {
	case len(p.DedupID) > pubsub.MaxDedupIDBytes:
		return step, fmt.Errorf("%w: the DedupID has %d bytes, and the limit is %d", ErrNameTooLong, len(p.DedupID), pubsub.MaxDedupIDBytes)
	case p.DedupWindow < 0:
		return step, fmt.Errorf("the DedupWindow is %v, and must not be negative", p.DedupWindow)
	case !p.At.Before(latestAt):
		return step, fmt.Errorf("the time %s is not before the year %d", p.At.Format(time.RFC3339), latestAt.Year())
	case p.At.Unix() > 0:
		step.At = engine.Micros(p.At.Add(time.Microsecond - 1).UnixMicro()) // never early
	}
	step.DedupID, step.DedupWindow = p.DedupID, min(cmp.Or(p.DedupWindow, pubsub.DefaultDedupWindow), longestDedupWindow)
	return step, nil
}

func sendResultOf(r engine.SendResult) pubsub.SendResult {
	return pubsub.SendResult{Deliveries: r.Deliveries, Duplicate: r.Duplicate, Scheduled: pubsub.ScheduleID(r.Scheduled.String())}
}

// commitOne sends one message as a batch.
func (db *DB) commitOne(ctx context.Context, p *pubsub.Publication) (pubsub.SendResult, error) {
	b := Batch{borrows: true}
	b.Send(*p)
	if err := db.Commit(ctx, &b); err != nil {
		if step, ok := errors.AsType[*StepError](err); ok {
			err = step.Err
		}
		return pubsub.SendResult{}, err
	}
	result := sendResultOf(b.steps.Sends[0].Result)
	if result.Duplicate {
		return result, engine.WrapError("dedup id", p.DedupID, pubsub.ErrDuplicate)
	}
	return result, nil
}

// commitAll is PublishBatch by way of a [Batch].
func (db *DB) commitAll(ctx context.Context, messages []pubsub.Publication) ([]int, error) {
	b := Batch{borrows: true}
	for i := 0; i < len(messages) && b.err == nil; i++ {
		b.Send(messages[i])
	}
	if err := db.Commit(ctx, &b); err != nil {
		return nil, err
	}
	return engine.ConvertAll(b.steps.Sends, func(s engine.SendStep) int {
		if s.Result.Duplicate {
			return pubsub.Duplicate
		}
		return s.Result.Deliveries
	}), nil
}
