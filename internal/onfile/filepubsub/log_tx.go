package filepubsub

import "github.com/rlitego/rlite-go/internal/store"

// A log is a subscriber in the buckets of rows.go, whose list reading does not trim. Its entries
// are those of a backlog. An entry's sequence number is 1 more than its place in the list.
//
//	logs          field(name)  -> id
//	logs.entries  the list id  -> its entries
const (
	logsBucket       store.Bucket = "logs"
	logEntriesBucket store.Bucket = "logs.entries"
)

func logList(id string) store.ListName { return store.ListName{Bucket: logEntriesBucket, Key: id} }

// A logTx is one log inside one transaction.
//
// Which entries a log has follows from its limits, its tail and the time: see keeps. Its list may
// still have older ones, which no reader is shown. So a limit is exact, and takes effect without
// a write.
type logTx struct {
	*record
	tx   *store.Tx
	list *store.List
	now  nanos
}

func openLog(tx *store.Tx, r *record, now nanos) logTx {
	return logTx{record: r, tx: tx, list: tx.List(r.inbox()), now: now}
}

// keeps reports whether the entry at a position before the tail is within the limits. The limit
// in bytes never removes the newest.
func (lt logTx) keeps(at store.Position) bool {
	tail := lt.list.Tail()
	if left := tail.Seq - at.Seq; at.Seq < lt.floor || lt.maxEntries > 0 && left > lt.maxEntries ||
		lt.limit > 0 && left > 1 && tail.Bytes()-at.Bytes() > lt.limit {
		return false
	}
	return lt.maxAge == 0 || lt.timeAt(at).add(lt.maxAge) >= lt.now
}

// timeAt returns when the entry at a position was published.
func (lt logTx) timeAt(at store.Position) nanos {
	if lt.headTime == 0 || lt.headSeq != at.Seq {
		entry, _ := lt.list.At(at)
		lt.headSeq, lt.headTime = at.Seq, trailerOf(entry).time
	}
	return lt.headTime
}

// head returns the position of the log's oldest entry, or the tail if it has none.
func (lt logTx) head() store.Position { return seek(lt.list, lt.list.Head(), lt.keeps) }

// nearSteps is how many entries seek tries one by one, before a binary search is cheaper.
const nearSteps = 256

// seek returns the first position from at on for which found is true, or else the tail. found
// must stay true for all later entries.
func seek(list *store.List, at store.Position, found func(store.Position) bool) store.Position {
	for range nearSteps {
		if at == list.Tail() || found(at) {
			return at
		}
		at = list.Skip(at)
	}
	return list.Search(at, func(at store.Position, _ []byte) bool { return found(at) })
}

// trim frees the space of the entries that are past the limits.
func (lt logTx) trim() { lt.list.Trim(lt.head()) }
