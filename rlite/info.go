package rlite

import (
	"context"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite/lock"
	"github.com/rlitego/rlite-go/rlite/priority"
	"github.com/rlitego/rlite-go/rlite/queue"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// Info describes a database and who uses it. On Redis, the numbers that describe
// the file and the journal are zero.
type Info struct {
	Path             string `json:"path"`
	Format           int    `json:"format"`     // the version of the file format
	Generation       uint64 `json:"generation"` // rises with each write to the database file
	FileBytes        int64  `json:"file_bytes"`
	JournalBytes     int64  `json:"journal_bytes"`      // the size of a segment of the journal
	JournalUsedBytes int64  `json:"journal_used_bytes"` // the bytes in all segments that are in use

	DiskFull bool `json:"disk_full"` // the file failed to grow when it last had to
	// These change even while the data does not, so they are left out of the JSON.
	DiskFreeBytes int64    `json:"-"` // on the file's file system, or -1 if that does not say
	Counters      Counters `json:"-"`

	PubSub pubsub.Info `json:"pubsub"`
	Locks  []lock.Info `json:"locks"`
	Calls  rpc.Info    `json:"calls"`

	Queues         []queue.Info    `json:"queues"`
	PriorityQueues []priority.Info `json:"priority_queues"`
}

// Counters count what all processes have done to a database file since it was last closed by
// everyone.
type Counters struct {
	// LockWaits counts the times that a call found the write lock taken. LockWaitTime is how long
	// they waited in all, and LockTimeouts how many of them gave up at the busy timeout.
	LockWaits    uint64
	LockWaitTime time.Duration
	LockTimeouts uint64

	Checkpoints        uint64        // that succeeded
	CheckpointTime     time.Duration // that those took
	CheckpointFailures uint64

	// Dropped counts the messages dropped from the full inboxes of plain subscribers, and CutOffs
	// the subscribers that were cut off. A durable subscription counts its own.
	Dropped uint64
	CutOffs uint64
}

// Info describes the database. Each part is a consistent snapshot, but the parts are taken
// at different moments.
func (db *DB) Info(ctx context.Context) (Info, error) {
	info := Info{Path: db.Path()}
	var err error
	if db.store != nil {
		err = db.store.View(ctx, func(tx *store.Tx) error {
			stats := tx.Stats()
			info.Format, info.Generation, info.FileBytes = stats.Format, stats.Generation, stats.FileBytes
			info.JournalBytes, info.JournalUsedBytes = stats.JournalBytes, stats.JournalUsed
			info.DiskFull, info.Counters = tx.DiskFull(), Counters(tx.Counters())
			return nil
		})
		info.DiskFreeBytes = db.store.DiskFree()
	}
	if err == nil {
		info.PubSub, err = db.pubSubInfo(ctx)
	}
	if err == nil {
		info.Locks, err = db.Locks(ctx)
	}
	if err == nil {
		info.Calls, err = db.callsInfo(ctx)
	}
	if err == nil {
		info.Queues, err = db.Queues(ctx)
	}
	if err == nil {
		info.PriorityQueues, err = db.PriorityQueues(ctx)
	}
	if err != nil {
		return Info{}, err
	}
	return info, nil
}
