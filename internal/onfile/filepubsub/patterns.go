package filepubsub

import (
	"bytes"

	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/pattern"
	"github.com/rlitego/rlite-go/internal/store"
)

// A patternCache is the patterns that have subscribers. It is loaded and kept up to date in
// slices, since there may be any number of them.
type patternCache struct {
	set     *pattern.Set
	loading []byte   // the key of psubscribers at which to go on loading, or nil
	changed []string // keys of psubscribers whose patterns may have come or gone
}

// noteChanges takes the result of [store.Tx.Changed], and reports whether anything has changed.
func (c *patternCache) noteChanges(keys []string, known bool) bool {
	if !known || len(c.changed) > 1<<20 {
		*c = patternCache{set: pattern.NewSet(nil), loading: []byte{0}}
		return true
	}
	c.changed = append(c.changed, keys...)
	return len(keys) > 0
}

// update works on bringing the set up to date, and reports whether it is.
func (c *patternCache) update(tx *store.Tx) bool {
	if c.loading != nil {
		for key := range tx.ScanFrom(schema.PsubscribersBucket, nil, c.loading) {
			name, _ := schema.ParseTopicKey(key)
			if c.set.Add(name); tx.OverBudget() {
				c.loading = append(bytes.Clone(key), 0)
				return false
			}
		}
		c.loading = nil
	}
	for len(c.changed) > 0 {
		name, _ := schema.ParseTopicKey([]byte(c.changed[0]))
		if key, _ := tx.First(schema.PsubscribersBucket, schema.TopicKey(name, "")); key != nil {
			c.set.Add(name)
		} else {
			c.set.Remove(name)
		}
		if c.changed = c.changed[1:]; len(c.changed) > 0 && tx.OverBudget() {
			return false
		}
	}
	return true
}

func (c *patternCache) upToDate() bool { return c.loading == nil && len(c.changed) == 0 }
