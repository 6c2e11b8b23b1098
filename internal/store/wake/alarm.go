package wake

import (
	"context"
	"math/rand/v2"
	"time"
)

// maxAlarmSleep bounds a sleep on the alarm, which Close cannot always end.
const maxAlarmSleep = time.Minute

// A handle that another has forestalled at the alarm stands by: it waits from minStandby to
// maxStandby longer the next time. So one handle does the work while it is able to, and the others
// do not compete for the write lock.
const minStandby, maxStandby = 8 * time.Millisecond, 16 * time.Millisecond

// AwaitAlarm returns when the journal's alarm rings by the system's clock, or with an error when ctx
// ends or the handle can do no more work. standby says that the handle was forestalled last time.
func (h *Hub) AwaitAlarm(ctx context.Context, standby bool) error {
	lag := minStandby + rand.N(maxStandby-minStandby)
	for expected := int64(0); ; {
		var due int64
		var seen uint32
		if err := h.host.Guard(func() error { due, seen = h.j.Alarm(); return h.host.Usable() }); err != nil {
			return err
		}
		t := time.Now().UnixMicro()
		standby = standby || expected != 0 && expected <= t && due > expected
		left := time.Duration(min(due-t, maxAlarmSleep.Microseconds())) * time.Microsecond
		if expected = due; standby {
			left += lag
		}
		if left <= 0 {
			return nil
		}
		woken := make(chan struct{})
		go func() {
			defer close(woken)
			h.j.SleepOnAlarm(seen, time.Now().Add(left))
		}()
		select {
		case <-woken:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
