package filequeue

import (
	"slices"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/queue"
)

const (
	// maxRecordRuns is how many runs may stay in the record, where they cost least.
	maxRecordRuns = 16
	// spillStep is how many runs one transaction moves out of the record.
	spillStep = 512
)

// tidy does a slice of the work that has to be finished before the queue is used. It reports
// whether there was any.
func (s *state) tidy() (worked bool, err error) {
	if s.settling.token != 0 {
		return true, s.carryOut()
	}
	if len(s.runs) > maxRecordRuns || slices.ContainsFunc(s.runs, func(r run) bool { return !r.held(s.tx) }) {
		n := min(len(s.runs), spillStep)
		for _, r := range s.runs[:n] {
			s.putRun(r)
		}
		s.runs = slices.Delete(s.runs, 0, n)
		return true, nil
	}
	for _, h := range s.holders {
		if h.owner != 0 && !s.tx.Alive(h.owner) {
			return true, s.freeRunsOf(h.owner)
		}
	}
	return false, nil
}

func (s *state) holderAt(owner store.Owner) int {
	return slices.IndexFunc(s.holders, func(h holder) bool { return h.owner == owner })
}

// countOf returns how many items an owner has in runsBucket.
func (s *state) countOf(owner store.Owner) uint64 {
	if i := s.holderAt(owner); i >= 0 {
		return s.holders[i].count
	}
	return 0
}

// putRun adds a run to runsBucket, unless it is empty.
func (s *state) putRun(r run) {
	if s.changed = true; r.count == 0 {
		return
	}
	s.tx.Put(runsBucket, runKey(s.id, r), store.AppendUints(nil, r.count))
	if i := s.holderAt(r.owner); i >= 0 {
		s.holders[i].count += r.count
	} else {
		s.holders = append(s.holders, holder{r.owner, r.count})
	}
}

// popRun removes from runsBucket the first run whose key starts with prefix.
func (s *state) popRun(prefix []byte) (run, error) {
	r, err := parseRun(s.tx.First(runsBucket, prefix))
	if err != nil {
		return r, err
	}
	if s.countOf(r.owner) < r.count {
		return r, store.Corrupt("the queue %.60q does not count its reserved item %d", s.name, r.first)
	}
	s.tx.Delete(runsBucket, runKey(s.id, r))
	i := s.holderAt(r.owner)
	if s.holders[i].count -= r.count; s.holders[i].count == 0 {
		s.holders = slices.Delete(s.holders, i, i+1)
	}
	s.changed = true
	return r, nil
}

func (s *state) freeRunsOf(dead store.Owner) error {
	for {
		r, err := s.popRun(ownerKey(s.id, dead))
		if err != nil {
			return err
		}
		if s.putRun(run{first: r.first, count: r.count}); s.countOf(dead) == 0 || s.tx.OverBudget() {
			return nil
		}
	}
}

// hasRows reports whether a reservation has runs in runsBucket.
func (s *state) hasRows(owner store.Owner, token uint64) bool {
	if s.countOf(owner) == 0 {
		return false
	}
	key, _ := s.tx.First(runsBucket, tokenKey(s.id, owner, token))
	return key != nil
}

func (s *state) runAt(token uint64) int {
	return slices.IndexFunc(s.runs, func(r run) bool { return r.token == token })
}

// holds reports whether this handle has a reservation.
func (s *state) holds(token uint64) bool { return s.runAt(token) >= 0 || s.hasRows(s.tx.Self(), token) }

// settle decides that the first n items of a reservation are consumed and the others are
// free, and starts to carry that out.
func (s *state) settle(token uint64, n int) error {
	if !s.holds(token) {
		return queue.ErrNotHeld
	}
	s.settling = settlement{s.tx.Self(), token, uint64(n)}
	s.wakeAll()
	return s.carryOut()
}

// carryOut does a slice of the settlement. A reservation's runs in runsBucket are older than
// those in the record.
func (s *state) carryOut() (err error) {
	t := &s.settling
	s.changed = true
	for first := true; ; first = false {
		var r run
		switch i, inRows := s.runAt(t.token), s.hasRows(t.owner, t.token); {
		case i < 0 && !inRows:
			*t = settlement{}
			return nil
		case !first && s.overBudget():
			return nil
		case inRows:
			if r, err = s.popRun(tokenKey(s.id, t.owner, t.token)); err != nil {
				return err
			}
		default:
			r = s.runs[i]
			s.runs = slices.Delete(s.runs, i, i+1)
		}
		for r.count > 0 && t.confirm > 0 {
			item, err := s.reservedItem(r.first)
			if err != nil {
				return err
			}
			s.discard(item)
			if r.first, r.count, t.confirm = r.first+1, r.count-1, t.confirm-1; r.count > 0 && s.overBudget() {
				break
			}
		}
		if t.confirm == 0 {
			r.owner, r.token = 0, 0
		}
		s.putRun(r)
	}
}

func (s *state) reservedItem(number uint64) (store.Row, error) {
	key := itemKey(s.id, number)
	item := s.tx.Row(asideBucket, key)
	if item.Key = key; item.Value == nil {
		return item, store.Corrupt("the queue %.60q lacks its reserved item %d", s.name, number)
	}
	return item, nil
}

func sizeOf(item store.Row) uint64 { return uint64(len(item.Value)) + uint64(item.Body.Size) }

func (s *state) discard(item store.Row) {
	s.reservedBytes -= sizeOf(item)
	s.tx.Delete(asideBucket, item.Key)
}
