package rlite

import (
	"context"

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

	PubSub pubsub.Info `json:"pubsub"`
	Locks  []lock.Info `json:"locks"`
	Calls  rpc.Info    `json:"calls"`

	Queues         []queue.Info    `json:"queues"`
	PriorityQueues []priority.Info `json:"priority_queues"`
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
			return nil
		})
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
