package filepubsub

import "github.com/rlitego/rlite-go/internal/store"

// checkLogs verifies the logs' entries, and that every row and list belongs to a log or to a
// subscription that replays one. checkDurables verifies the entries of histories.
func checkLogs(tx *store.Tx) (faults []error) {
	fault := func(format string, args ...any) { faults = append(faults, store.Corrupt(format, args...)) }
	logs := map[string]*record{}
	replaying := map[string]string{} // from the ids of subscriptions to those of their logs
	for r, err := range records(tx) {
		switch {
		case err != nil: // check reports it
		case r.isLog:
			logs[r.id] = r
			if string(tx.Get(logsBucket, topicKey(r.name, ""))) != r.id {
				fault("%s and %s disagree about %.60q", logsBucket, subscriptionsBucket, r.name)
			}
			if s := wholeList(tx.List(r.inbox())); !s.inOrder(new(uint64)) || r.floor > s.tail.Seq {
				fault("the log %.60q has entries that are missing, malformed or out of order", r.name)
			}
		case r.log != "" && getCounters(tx, rowKey(r.id)).replaying:
			replaying[r.id] = r.log
		}
	}
	for key, id := range tx.Scan(logsBucket, nil) {
		if name, _ := parseTopicKey(key); logs[string(id)] == nil || logs[string(id)].name != name {
			fault("%s has %.60q, which is no log", logsBucket, name)
		}
	}
	replayed := map[string]bool{}
	for key, value := range tx.Scan(replaysBucket, nil) {
		r := parseReplay(tx, key, value)
		if replayed[r.log] = true; replaying[r.durable] != r.log || logs[r.log] != nil && !logs[r.log].replayed {
			fault("%s has a range of %s for %s, and one of the two does not know of it", replaysBucket, r.log, r.durable)
		}
	}
	for _, name := range tx.ListNames(logEntriesBucket) {
		if logs[name.Key] == nil && !replayed[name.Key] {
			fault("%s has a list for %q, which is no log", logEntriesBucket, name.Key)
		}
	}
	for _, name := range tx.ListNames(historyBucket) {
		if replaying[name.Key] == "" {
			fault("%s has a list for %q, which replays no log", historyBucket, name.Key)
		}
	}
	return faults
}
