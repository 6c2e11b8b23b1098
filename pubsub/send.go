package pubsub

import "time"

const (
	// DefaultDedupWindow is how long a DedupID is remembered if its message has no DedupWindow.
	DefaultDedupWindow = 10 * time.Minute
	// MaxDedupIDBytes is the longest DedupID, in bytes. A longer one gets rlite.ErrNameTooLong.
	MaxDedupIDBytes = 512
)

// Duplicate stands among the counts of PublishBatch for a message that was dropped as a repeat.
const Duplicate = -1

// A SendResult says what became of a message in a batch.
type SendResult struct {
	Deliveries int        // 0 unless it was published at once
	Duplicate  bool       // it was dropped as a repeat of its DedupID
	Scheduled  ScheduleID // empty unless it is to be published later
}

// A ScheduleID names a scheduled message. It is a short word that is never used again.
type ScheduleID string

// A Scheduled is a message that waits for its time, which is At. It does not have its DedupID.
type Scheduled struct {
	ID ScheduleID
	Publication
}
