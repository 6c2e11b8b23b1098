package durable

import (
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// CheckLogs verifies the logs' entries, and that every row and list belongs to a log or to a
// subscription that replays one. checkDurables verifies the entries of histories.
func CheckLogs(tx *store.Tx) (faults []error) {
	fault := func(format string, args ...any) { faults = append(faults, store.Corrupt(format, args...)) }
	logs := map[string]*schema.Record{}
	replaying := map[string]string{} // from the ids of subscriptions to those of their logs
	for r, err := range schema.Records(tx) {
		switch {
		case err != nil: // check reports it
		case r.IsLog:
			logs[r.ID] = r
			if string(tx.Get(logsBucket, schema.TopicKey(r.Name, ""))) != r.ID {
				fault("%s and %s disagree about %.60q", logsBucket, schema.SubscriptionsBucket, r.Name)
			}
			if s := wholeList(tx.List(r.Inbox())); !s.inOrder(new(uint64)) || r.Floor > s.tail.Seq {
				fault("the log %.60q has entries that are missing, malformed or out of order", r.Name)
			}
		case r.Log != "" && getCounters(tx, rowKey(r.ID)).replaying:
			replaying[r.ID] = r.Log
		}
	}
	for key, id := range tx.Scan(logsBucket, nil) {
		if name, _ := schema.ParseTopicKey(key); logs[string(id)] == nil || logs[string(id)].Name != name {
			fault("%s has %.60q, which is no log", logsBucket, name)
		}
	}
	replayed := map[string]bool{}
	for key, value := range tx.Scan(replaysBucket, nil) {
		r := parseReplay(tx, key, value)
		if replayed[r.log] = true; replaying[r.durable] != r.log || logs[r.log] != nil && !logs[r.log].Replayed {
			fault("%s has a range of %s for %s, and one of the two does not know of it", replaysBucket, r.log, r.durable)
		}
	}
	for _, name := range tx.ListNames(schema.LogEntriesBucket) {
		if logs[name.Key] == nil && !replayed[name.Key] {
			fault("%s has a list for %q, which is no log", schema.LogEntriesBucket, name.Key)
		}
	}
	for _, name := range tx.ListNames(historyBucket) {
		if replaying[name.Key] == "" {
			fault("%s has a list for %q, which replays no log", historyBucket, name.Key)
		}
	}
	return faults
}
