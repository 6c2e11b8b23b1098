package pubsub

import "time"

const (
	// DefaultDedupWindow is how long a DedupID is remembered if its message has no DedupWindow.
	DefaultDedupWindow = 10 * time.Minute
	// MaxDedupIDBytes is the longest DedupID, in bytes. A longer one gets rlite.ErrNameTooLong.
	MaxDedupIDBytes = 512
)

// Duplicate is the count that PublishBatch returns for a message that it dropped as a repeat of its
// DedupID. A count of 0 would not tell that from a message without subscribers.
const Duplicate = -1

// A SendResult says what became of a message in an rlite.Batch.
type SendResult struct {
	Deliveries int        // 0 unless it was published at once
	Duplicate  bool       // it was dropped as a repeat of its DedupID
	Scheduled  ScheduleID // empty unless it is to be published later
}

// A ScheduleID names a scheduled message. It is a short word that is never used again.
type ScheduleID string

// A Scheduled is a message that is to be published at the time At. Its DedupID is not kept.
type Scheduled struct {
	ID ScheduleID
	Publication
}
