package filepriority

import (
	"maps"

	"github.com/rlitego/rlite-go/internal/store"
)

// minPruneSize is how many queues a handle may cache before it evicts any.
const minPruneSize = 64

// A cache holds the shards that a handle has read. It is used only inside transactions, so
// the write lock guards it.
type cache struct {
	queues  map[string]*cachedQueue
	pruneAt int
	// dirty is set while the shards show writes that are not committed. A transaction that
	// finds it set follows one that was rolled back.
	dirty bool

	// committed is set from a commit until the next load. While queuesBucket keeps the version
	// that it had then, no queue has changed: every change saves a record.
	committed bool
	version   uint64
}

// A cachedQueue holds the cached shards of one queue.
type cachedQueue struct {
	id     uint64
	used   bool // since the last pruning
	tops   topTable
	shards [shardCount]*shard

	// The reservations of the dead holder have been released up to the key releasedTo.
	dead       store.Owner
	releasedTo []byte
}

// begin must start each transaction. It empties the cache after a rollback.
func (c *cache) begin() {
	if c.dirty || c.queues == nil {
		*c = cache{queues: map[string]*cachedQueue{}, pruneAt: minPruneSize}
	}
}

// queue returns the cache entry of a queue, which may be behind the queue's logs.
func (c *cache) queue(name string, queue uint64) *cachedQueue {
	d := c.queues[name]
	if d == nil || d.id != queue {
		c.prune()
		d = &cachedQueue{id: queue, tops: topTable{name: topsName(queue)}}
		c.queues[name] = d
	}
	d.used = true
	return d
}

func (d *cachedQueue) shard(number uint8) *shard {
	if d.shards[number] == nil {
		d.shards[number] = newShard(d.id, number)
	}
	return d.shards[number]
}

// prune evicts the queues not used since the last pruning, once the cache has grown to
// pruneAt.
func (c *cache) prune() {
	if len(c.queues) < c.pruneAt {
		return
	}
	maps.DeleteFunc(c.queues, func(_ string, d *cachedQueue) bool { return !d.used })
	for _, d := range c.queues {
		d.used = false
	}
	c.pruneAt = len(c.queues) + max(minPruneSize, len(c.queues)/2)
}

func (c *cache) forget(name string) { delete(c.queues, name) }
