package batch

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/store"
)

const (
	// Limits on the messages that one script lists or publishes. It takes at least one.
	pageMessages, pageBytes = 256, 128 << 10

	// openTimeout is how long Open works on the messages that are due.
	openTimeout = time.Second
	// startDelay lets a short-lived handle close before it has opened a connection for notifications.
	startDelay = 10 * time.Millisecond
	// pollInterval is how often a handle reads the schedule if no notification comes.
	pollInterval = 5 * time.Second
)

// channel returns the channel that is notified when a new message is due before all others.
func (e *Engine) channel() string { return e.Channel("durables", "schedule") }

const idFormat = "%016d-%016d"

func formatID(id engine.ScheduleID) string { return fmt.Sprintf(idFormat, id.Due, id.Seq) }

// parsePage reads pairs of an id and a message.
func parsePage(v core.OpReply) (page []engine.Scheduled, err error) {
	for i := 0; i < len(v); i += 2 {
		p, ok := engine.ParseScheduled([]byte(v.Text(i + 1)))
		m := engine.Scheduled{Publication: p}
		if _, err := fmt.Sscanf(v.Text(i), idFormat, &m.ID.Due, &m.ID.Seq); err != nil || !ok {
			return nil, store.Corrupt("the scheduled message %.60q is missing or malformed", v.Text(i))
		}
		page = append(page, m)
	}
	return page, nil
}

// Scheduled implements [engine.Schedule].
func (e *Engine) Scheduled(ctx context.Context, after engine.ScheduleID) ([]engine.Scheduled, error) {
	v, err := scheduleScript.Run(ctx, e.Server, true, e.keys, []any{"list", formatID(after), pageMessages, pageBytes})
	if err != nil {
		return nil, err
	}
	return parsePage(v[1:])
}

// Cancel implements [engine.Schedule].
func (e *Engine) Cancel(ctx context.Context, id engine.ScheduleID) (bool, error) {
	v, err := scheduleScript.Run(ctx, e.Server, false, e.keys, []any{"remove", formatID(id)})
	return v.Status() == "ok", err
}

// Info implements [engine.Schedule].
func (e *Engine) Info(ctx context.Context) (engine.ScheduleInfo, error) {
	v, err := scheduleScript.Run(ctx, e.Server, true, e.keys, []any{"info"})
	return engine.ScheduleInfo{Scheduled: v.Number(1), NextDue: engine.Micros(v.Number(2)), DedupIDs: v.Number(3)}, err
}

// Start publishes the messages that are due, and goes on doing so in the background until the DB
// closes. It ignores a failure, which the background will retry and log.
func (e *Engine) Start(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	if e.Client.Exists(ctx, e.keys[0]).Val() > 0 {
		for r := (round{published: true}); r.published; {
			r, _ = e.publishDue(ctx)
		}
	}
	e.Spawn(e.watch)
}

// watch publishes messages as they fall due. It logs an error once, however often in a row it recurs.
func (e *Engine) watch() {
	ctx := e.Lifetime
	if e.Sleep(ctx, startDelay) != nil {
		return
	}
	w := e.Watch(e.channel())
	defer w.Close()
	var logged string
	var p pacer
	for {
		r, err := e.publishDue(ctx)
		if err == nil {
			logged = ""
		} else if r.found && ctx.Err() == nil && !errors.Is(err, core.ErrUnavailable) && err.Error() != logged {
			logged = err.Error()
			e.Logger.Warn("rlite: scheduled messages are held up", "database", e.Location(), "error", err)
		}
		if w.Wait(ctx, p.pauseAfter(r, time.Now())) != nil {
			return
		}
	}
}

// A round is the outcome of publishDue.
type round struct {
	found, published bool          // there were messages that were due; this handle has published them
	wait             time.Duration // until the next round
}

// publishDue publishes the first messages that are due, unless another handle is quicker. They were
// accepted long ago, so no subscriber's limit holds them up.
func (e *Engine) publishDue(ctx context.Context) (round, error) {
	v, err := e.readDue(ctx)
	if core.IsRefusal(err) || err == nil && v.Number(1) < 0 {
		return round{wait: pollInterval}, err
	} else if err != nil {
		return round{wait: core.MaxBackoff}, err
	} else if len(v) == 2 {
		return round{wait: min(time.Duration(v.Number(1)), pollInterval/time.Microsecond) * time.Microsecond}, nil
	}
	r := round{found: true}
	page, err := parsePage(v[2:])
	if err == nil {
		r.published, err = e.publish(ctx, page)
	}
	if err != nil {
		r.wait = core.PollInterval
	}
	return r, err
}

// readDue runs the operation "due" of schedule.lua, unless there is no message and no dedup id.
func (e *Engine) readDue(ctx context.Context) (core.OpReply, error) {
	schedule, dedup := e.keys[0], e.keys[3]
	n, err := core.Fetch(ctx, e.Server, func(ctx context.Context) (int64, error) { return e.Client.Exists(ctx, schedule, dedup).Result() })
	if err != nil || n == 0 {
		return core.OpReply{"ok", int64(-1)}, err
	}
	return scheduleScript.Run(ctx, e.Server, true, e.keys, []any{"due", pageMessages, pageBytes})
}

func (e *Engine) publish(ctx context.Context, page []engine.Scheduled) (done bool, err error) {
	has, remove, steps := []any{"has"}, []any{"remove"}, make([]*engine.SendStep, len(page))
	for i, m := range page {
		id := formatID(m.ID)
		has, remove, steps[i] = append(has, id), append(remove, id), &engine.SendStep{Publication: m.Publication}
	}
	for gone := false; !done && !gone && err == nil; {
		plan := core.Plan{
			Checks: []core.Call{e.check(has, func(core.OpReply) { gone = true })},
			Writes: []core.Call{{Lua: "schedule", Keys: e.keys, Args: remove}},
		}
		if err = e.pubsub.PlanSends(ctx, &plan, steps, true); err == nil {
			done, err = e.run(ctx, &plan, false)
		}
	}
	return done, err
}
