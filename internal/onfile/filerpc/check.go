package filerpc

import "github.com/rlitego/rlite-go/internal/store"

// check verifies the rows, and that the queued calls and the requests are the same.
func check(tx *store.Tx) (faults []error) {
	fault := func(bucket store.Bucket, key []byte, what string) {
		faults = append(faults, store.Corrupt("%s has the row %.60q, which %s", bucket, key, what))
	}
	for key, value := range tx.Scan(callsBucket, nil) {
		if len(key) != len(callKey{}) {
			fault(callsBucket, key, "has a malformed key")
		} else if c, ok := parseCall(callKey(key), value); !ok {
			fault(callsBucket, key, "is malformed")
		} else if c.state.waiting() && tx.Get(requestsBucket, c.requestKey()) == nil {
			fault(callsBucket, key, "is queued without a request")
		}
	}
	for key, value := range tx.Scan(requestsBucket, nil) {
		if _, _, ok := parseRequest(tx, key, value); !ok {
			fault(requestsBucket, key, "belongs to no queued call")
		}
	}
	for key, value := range tx.Scan(streamsBucket, nil) {
		if _, ok := parseStream(key, value); !ok {
			fault(streamsBucket, key, "is malformed")
		}
	}
	for key, value := range tx.Scan(workersBucket, nil) {
		if _, _, ok := parseWorker(key, value); !ok {
			fault(workersBucket, key, "is malformed")
		}
	}
	return faults
}
