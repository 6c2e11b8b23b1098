package metrics

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
	"github.com/rlitego/rlite-go/rlite/priority"
	"github.com/rlitego/rlite-go/rlite/queue"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

func (b *builder) file(info *rlite.Info) {
	onFile, c := info.Format != 0, &info.Counters
	b.single(onFile, Gauge, "file_size_bytes", "Size of the database file.", float64(info.FileBytes))
	b.single(onFile, Gauge, "journal_used_bytes", "Bytes in use in the journal.", float64(info.JournalUsedBytes))
	b.single(onFile && info.DiskFreeBytes >= 0, Gauge, "disk_free_bytes", "Free space on the database's file system.", float64(info.DiskFreeBytes))
	b.single(onFile, Gauge, "disk_full", "1 if the file failed to grow when it last had to.", flag(info.DiskFull))
	b.single(onFile, Counter, "write_lock_waits_total", "Times that a call found the write lock taken.", float64(c.LockWaits))
	b.single(onFile, Counter, "write_lock_wait_seconds_total", "Time that calls have waited for the write lock.", c.LockWaitTime.Seconds())
	b.single(onFile, Counter, "write_lock_timeouts_total", "Waits for the write lock that ended at the busy timeout.", float64(c.LockTimeouts))
	b.single(onFile, Counter, "checkpoints_total", "Checkpoints that succeeded.", float64(c.Checkpoints))
	b.single(onFile, Counter, "checkpoint_seconds_total", "Time that successful checkpoints took.", c.CheckpointTime.Seconds())
	b.single(onFile, Counter, "checkpoint_failures_total", "Checkpoints that failed.", float64(c.CheckpointFailures))
	b.single(onFile, Counter, "subscriber_dropped_messages_total", "Messages dropped from the full inboxes of plain subscribers.", float64(c.Dropped))
	b.single(onFile, Counter, "subscriber_cutoffs_total", "Plain subscribers cut off for a full inbox.", float64(c.CutOffs))
}

func (b *builder) pubSub(info *rlite.Info, up bool) {
	ps := &info.PubSub
	b.single(up, Counter, "published_messages_total", "Messages published.", float64(ps.Published))
	b.single(up, Gauge, "scheduled_messages", "Messages that are not yet due.", float64(ps.Scheduled))
	b.single(up, Gauge, "dedup_ids", "Dedup ids whose windows are not over.", float64(ps.DedupIDs))
	b.single(up, Gauge, "channels", "Channels that have a subscriber.", float64(len(ps.Channels)))
	b.single(up, Gauge, "patterns", "Patterns that have a subscriber.", float64(len(ps.Patterns)))

	// Subscribers come and go, so their ids would make new series without end.
	type subscriber = pubsub.SubscriberInfo
	g := newGroup(b, "subscriber", ps.Subscribers, func(s *subscriber) string { return cmp.Or(s.Name, s.Process) })
	g.gauge("subscribers", "Plain subscribers, by their name or else their program.", func(*subscriber) float64 { return 1 })
	g.gauge("subscriber_backlog_messages", "Messages that plain subscribers have not read.", func(s *subscriber) float64 { return float64(s.Backlog) })
	g.gauge("subscriber_backlog_bytes", "Bytes that plain subscribers have not read.", func(s *subscriber) float64 { return float64(s.BacklogBytes) })
}

func (b *builder) durables(all []pubsub.DurableInfo) {
	type info = pubsub.DurableInfo
	g := newGroup(b, "durable", all, func(d *info) string { return d.Name })
	g.gauge("durable_backlog_messages", "Messages not yet delivered.", func(d *info) float64 { return float64(d.Backlog) })
	g.gauge("durable_retrying_messages", "Messages that are to be delivered again.", func(d *info) float64 { return float64(d.Retrying) })
	g.gauge("durable_unacked_messages", "Messages that members hold.", func(d *info) float64 { return float64(d.Unacked) })
	g.gauge("durable_parked_messages", "Dead letters.", func(d *info) float64 { return float64(d.Parked) })
	g.gauge("durable_size_bytes", "Bytes that count toward the subscription's limit.", func(d *info) float64 { return float64(d.Bytes) })
	g.greatest("durable_fill_ratio", "The part of the limit in bytes that is used.", func(d *info) float64 { return fraction(d.Bytes, d.Config.MaxBytes) })
	g.gauge("durable_members", "Members that are attached.", func(d *info) float64 { return float64(len(d.Members)) })
	g.age("durable_oldest_message_age_seconds", "Age of the oldest message in the backlog.", func(d *info) time.Time { return d.Oldest })
	g.age("durable_longest_hold_seconds", "The longest that a member has been holding a message.", func(d *info) time.Time { return d.HeldSince })
	g.counter("durable_acked_messages_total", "Messages acknowledged.", func(d *info) float64 { return float64(d.Acked) })
	g.counter("durable_dropped_messages_total", "Messages dropped at the subscription's limits.", func(d *info) float64 { return float64(d.Dropped) })
}

func (b *builder) logs(all []pubsub.LogInfo) {
	type info = pubsub.LogInfo
	g := newGroup(b, "log", all, func(l *info) string { return l.Name })
	g.gauge("log_entries", "Entries that the log keeps.", func(l *info) float64 { return float64(l.Entries) })
	g.gauge("log_size_bytes", "Bytes that count toward the log's limit.", func(l *info) float64 { return float64(l.Bytes) })
	g.age("log_oldest_entry_age_seconds", "Age of the oldest entry.", func(l *info) time.Time { return l.Oldest })
	g.counter("log_appended_entries_total", "Entries appended.", func(l *info) float64 { return float64(l.LastSeq) })
}

func (b *builder) queues(all []queue.Info) {
	type info = queue.Info
	g := newGroup(b, "queue", all, func(q *info) string { return q.Name })
	g.gauge("queue_backlog_messages", "Items that wait for a consumer.", func(q *info) float64 { return float64(q.Len - q.Reserved) })
	g.gauge("queue_reserved_messages", "Items that consumers hold.", func(q *info) float64 { return float64(q.Reserved) })
	g.greatest("queue_fill_ratio", "The part of the queue's bound that is used.", func(q *info) float64 { return fraction(int64(q.Len), int64(q.Bound)) })
	g.counter("queue_produced_messages_total", "Items put.", func(q *info) float64 { return float64(q.ProducedMessages) })
	g.counter("queue_consumed_messages_total", "Items consumed.", func(q *info) float64 { return float64(q.ConsumedMessages) })
}

func (b *builder) priorityQueues(all []priority.Info) {
	type info = priority.Info
	g := newGroup(b, "queue", all, func(q *info) string { return q.Name })
	g.gauge("priority_queue_backlog_messages", "Items that wait for a worker.", func(q *info) float64 { return float64(q.Len - q.Reserved) })
	g.gauge("priority_queue_reserved_messages", "Items that workers hold.", func(q *info) float64 { return float64(q.Reserved) })
	g.counter("priority_queue_updates_total", "Updates of priorities.", func(q *info) float64 { return float64(q.Updates) })
}

func (b *builder) endpoints(all []rpc.EndpointInfo) {
	type info = rpc.EndpointInfo
	g := newGroup(b, "endpoint", all, func(e *info) string { return e.Name })
	g.gauge("rpc_backlog_messages", "Calls that wait for a worker.", func(e *info) float64 { return float64(e.Queued) })
	g.gauge("rpc_running_calls", "Calls that workers are handling.", func(e *info) float64 { return float64(e.Running) })
	g.age("rpc_oldest_call_age_seconds", "Age of the oldest call in progress.", func(e *info) time.Time { return e.Oldest })
}

// workers counts the workers of each endpoint. all is sorted by endpoint.
func (b *builder) workers(all []rpc.WorkerInfo) {
	type served struct {
		endpoint string
		workers  float64
	}
	var endpoints []served
	for i, w := range all {
		if i == 0 || w.Endpoint != all[i-1].Endpoint {
			endpoints = append(endpoints, served{endpoint: w.Endpoint})
		}
		endpoints[len(endpoints)-1].workers++
	}
	g := newGroup(b, "endpoint", endpoints, func(e *served) string { return e.endpoint })
	g.gauge("rpc_workers", "Workers that serve the endpoint, idle or busy.", func(e *served) float64 { return e.workers })
}

func (b *builder) locks(all []lock.Info) {
	for _, kind := range []lock.Kind{lock.KindMutex, lock.KindSemaphore, lock.KindTransientSemaphore} {
		type info = lock.Info
		ofKind := slices.DeleteFunc(slices.Clone(all), func(l info) bool { return l.Kind != kind })
		word := strings.ReplaceAll(string(kind), "-", "_")
		g := newGroup(b, word, ofKind, func(l *info) string { return l.Name })
		if kind != lock.KindMutex {
			g.gauge(word+"_slots", "Slots of the semaphore.", func(l *info) float64 { return float64(l.Slots) })
		}
		g.gauge(word+"_holders", "Holders of the "+word+".", func(l *info) float64 { return float64(len(l.Holders)) })
		g.gauge(word+"_waiters", "Waiters for the "+word+".", func(l *info) float64 { return float64(len(l.Waiters)) })
		g.age(word+"_longest_hold_seconds", "The longest that a present holder has held the "+word+".", func(l *info) time.Time {
			if len(l.Holders) == 0 {
				return time.Time{}
			}
			return slices.MinFunc(l.Holders, func(a, b lock.Holder) int { return a.Since.Compare(b.Since) }).Since
		})
	}
}
