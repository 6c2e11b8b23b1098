package durable

import (
	"bytes"

	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// A keyCensus has, for each key, where a check has found its messages.
type keyCensus map[string]*keyMessages

type keyMessages struct {
	held, retrying int
	blocked        []uint64 // ids
}

func (c keyCensus) add(bucket store.Bucket, p pendingMessage) {
	key := string(p.key())
	if bucket == parkedBucket || key == "" && bucket != blockedBucket {
		return
	}
	if c[key] == nil {
		c[key] = new(keyMessages)
	}
	switch found := c[key]; bucket {
	case unackedBucket:
		found.held++
	case retryingBucket:
		found.retrying++
	default:
		found.blocked = append(found.blocked, p.id())
	}
}

// check verifies that each key has one head, and that the rows of keys.go say where its
// messages are. It returns the first fault, as the end of a sentence.
func (c keyCensus) check(dt *Tx) (fault string) {
	const mismatch = "has rows for its keys that do not match its messages"
	var heldRows, lineRows, readyRows uint64
	for name, found := range c {
		key := []byte(name)
		l, ready, inLine := dt.storedLine(key), 0, uint64(0)
		for _, id := range found.blocked {
			if dt.tx.Get(readyBucket, dt.waitingKey(id)) != nil {
				ready++
			} else if inLine++; id < l.from || dt.tx.Get(linesBucket, dt.lineKey(key, id)) == nil {
				return mismatch
			}
		}
		if found.held+found.retrying+ready != 1 {
			return "has a key with no message at its head, or with several"
		}
		held := dt.tx.Get(heldKeysBucket, dt.heldKey(key)) != nil
		if held != (found.held == 1) || l.headWaits == held || l.length != inLine {
			return mismatch
		}
		heldRows, lineRows, readyRows = heldRows+schema.Flag(held), lineRows+inLine+schema.Flag(!held || inLine > 0), readyRows+uint64(ready)
	}
	rows := func(bucket store.Bucket, prefix []byte) (n uint64) {
		for range dt.tx.Scan(bucket, bytes.Clone(prefix)) {
			n++
		}
		return n
	}
	if rows(heldKeysBucket, dt.rowKey()) != heldRows || rows(linesBucket, dt.waitingKey()) != lineRows ||
		rows(readyBucket, dt.waitingKey()) != readyRows || dt.ready != readyRows {
		return mismatch
	}
	return ""
}
