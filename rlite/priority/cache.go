package priority

import "maps"

// leastPrune is how many queues a handle may have digests of before it drops any.
const leastPrune = 64

// A cache has the shards that a handle has read. It is used only inside
// transactions, which take turns.
type cache struct {
	queues  map[string]*digest
	pruneAt int
	// ahead is set while the shards show writes that are not committed. A
	// transaction that finds it set follows one that was rolled back.
	ahead bool
}

// A digest is the shards of one queue.
type digest struct {
	id     uint64
	used   bool // since the last pruning
	shards [shardCount]*shard
}

// begin starts a transaction.
func (c *cache) begin() {
	if c.ahead || c.queues == nil {
		*c = cache{queues: map[string]*digest{}, pruneAt: leastPrune}
	}
}

// shard returns what is known of a shard, which may be behind its log.
func (c *cache) shard(name string, queue uint64, number uint8) *shard {
	d := c.queues[name]
	if d == nil || d.id != queue {
		c.prune()
		d = &digest{id: queue}
		c.queues[name] = d
	}
	if d.used = true; d.shards[number] == nil {
		d.shards[number] = newShard(queue, number)
	}
	return d.shards[number]
}

// prune drops the queues that have gone out of use, now and then.
func (c *cache) prune() {
	if len(c.queues) < c.pruneAt {
		return
	}
	maps.DeleteFunc(c.queues, func(_ string, d *digest) bool { return !d.used })
	for _, d := range c.queues {
		d.used = false
	}
	c.pruneAt = len(c.queues) + max(leastPrune, len(c.queues)/2)
}

func (c *cache) forget(name string) { delete(c.queues, name) }
