package journal

import (
	"math"
	"sync/atomic"
	"time"
)

// An alarm is the one time, shared by all handles, at which work is due that any of them can do.
// Times are in microseconds since 1970. A new journal has 0, so its first handle looks for work.
//
// Handles sleep on it in a futex, which unlike a FIFO needs no file, and no tick to make up for
// a waker's death: the waking comes before the commit.
type alarm struct {
	due atomic.Int64
	// announced is due as of the last complete SetAlarm. Every sleeper wakes by the later of the
	// two, wherever a process that was changing them has died.
	announced atomic.Int64
	changes   atomic.Uint32 // the futex
}

// NoAlarm is the time of an alarm that never rings.
const NoAlarm = math.MaxInt64

// alarmPoll is how often a sleeper reads the alarm where there is no futex.
const alarmPoll = 20 * time.Millisecond

// Alarm returns when the alarm rings, and a value for [Journal.SleepOnAlarm].
func (j *Journal) Alarm() (due int64, seen uint32) {
	a := &j.header.shared.alarm
	seen = a.changes.Load()
	return a.due.Load(), seen
}

// SetAlarm sets the alarm, and wakes the sleepers if that is earlier than they expect. The caller
// holds the write lock.
func (j *Journal) SetAlarm(due int64) {
	a := &j.header.shared.alarm
	expected := max(a.due.Load(), a.announced.Load())
	a.announced.Store(expected)
	if a.due.Store(due); due < expected {
		a.changes.Add(1)
		futexWakeBits(&a.changes, math.MaxUint32)
	}
	a.announced.Store(due)
}

// alarmBit tells most other handles' sleeps from this one's, so that Close wakes few of them.
func (j *Journal) alarmBit() uint32 { return 1 << (j.self >> pidBits % 32) }

// SleepOnAlarm blocks its thread until a time, or until the alarm has been brought forward since
// seen, or the journal is closed. It may return earlier. It does not touch the shared memory.
// Only one goroutine of a handle may be in it.
func (j *Journal) SleepOnAlarm(seen uint32, until time.Time) {
	j.alarmSleeper.Store(true)
	defer j.alarmSleeper.Store(false)
	if !j.Closed() {
		futexWaitUntil(j.alarmFutex, seen, until, j.alarmBit())
	}
}

// endAlarmSleep repeats its wake-up, since the sleeper may be just about to sleep. It gives up
// after a while: nothing wakes a sleeper on a file that has been truncated.
func (j *Journal) endAlarmSleep() {
	for start := Now(); j.alarmSleeper.Load() && Now()-start < alarmPoll; Sleep(50 * time.Microsecond) {
		futexWakeBits(j.alarmFutex, j.alarmBit())
	}
}
