package engine

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
)

// A Schedule has the messages that are to be published later. [Batches.Commit] adds them.
type Schedule interface {
	// Scheduled returns the next few messages after an id, by id. It returns none at the end.
	Scheduled(ctx context.Context, after ScheduleID) ([]Scheduled, error)
	// Cancel removes a message, and reports whether it was there.
	Cancel(ctx context.Context, id ScheduleID) (bool, error)
	Info(ctx context.Context) (ScheduleInfo, error)
}

// ScheduleInfo is the part of pubsub.Info that is about scheduled messages and deduplication.
type ScheduleInfo struct {
	Scheduled, DedupIDs int64
	NextDue             Micros // 0 if nothing is scheduled
}

// Micros is a time in microseconds since 1970, the precision that both engines have.
type Micros int64

// Time returns the time, which for 0 is the zero time.
func (m Micros) Time() time.Time {
	if m == 0 {
		return time.Time{}
	}
	return time.UnixMicro(int64(m))
}

// Add returns the time d later, rounded up.
func (m Micros) Add(d time.Duration) Micros { return m + Micros((d-1)/time.Microsecond+1) }

// A ScheduleID names a scheduled message, and gives its place in the schedule. The zero value is
// none, and comes before all others.
type ScheduleID struct {
	Due Micros
	Seq uint64 // rises with each message that is scheduled
}

// String returns the id as users see it, which for none is empty.
func (id ScheduleID) String() string {
	if id == (ScheduleID{}) {
		return ""
	}
	return strconv.FormatInt(int64(id.Due), 36) + "-" + strconv.FormatUint(id.Seq, 36)
}

// ParseScheduleID undoes [ScheduleID.String].
func ParseScheduleID(text string) (id ScheduleID, ok bool) {
	dueText, seqText, _ := strings.Cut(text, "-")
	due, dueErr := strconv.ParseInt(dueText, 36, 64)
	seq, seqErr := strconv.ParseUint(seqText, 36, 64)
	return ScheduleID{Micros(due), seq}, dueErr == nil && seqErr == nil
}

// Scheduled is pubsub.Scheduled.
type Scheduled struct {
	ID ScheduleID
	Publication
}

// AppendScheduled appends a message as both engines store it in the schedule.
func AppendScheduled(dst []byte, p *Publication) []byte {
	return append(store.AppendField(store.AppendField(dst, p.Channel), p.Headers), p.Payload...)
}

// ParseScheduled undoes [AppendScheduled]. The payload is a part of data.
func ParseScheduled(data []byte) (p Publication, ok bool) {
	d := store.NewDecoder(data)
	p = Publication{Channel: string(d.Field()), Headers: Headers(d.Field()), Payload: d.Rest()}
	return p, d.OK()
}

// AppendDedupKey appends what both engines remember of a message that has a DedupID.
func AppendDedupKey(dst []byte, s *SendStep) []byte {
	return append(store.AppendField(dst, s.Channel), s.DedupID...)
}
