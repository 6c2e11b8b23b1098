package pubsub

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/rlitego/rlite-go/internal/sealed"
	"github.com/rlitego/rlite-go/internal/store"
)

// fileEngine is the [Engine] on a database file.
type fileEngine struct {
	sealed.Impl
	store      *store.Store
	limits     store.Limits
	inboxLimit int64

	// These are used only inside transactions, which take turns.
	router router
	plan   plan

	mu      sync.Mutex // guards inboxes, which is nil once closed
	inboxes map[*fileInbox]struct{}
}

// FileEngine is how rlite.Open sets up pub/sub on a file; programs do not call it.
func FileEngine(s *store.Store, inboxLimit int64) Engine {
	s.Register(store.System{
		Buckets: []store.Bucket{subscribersBucket, psubscribersBucket, subscriptionsBucket, messagesBucket},
		Sweep:   sweep,
		Check:   check,
	})
	return &fileEngine{
		store: s, limits: s.Limits(), inboxLimit: cmp.Or(inboxLimit, DefaultInboxLimit),
		inboxes: map[*fileInbox]struct{}{},
	}
}

func (e *fileEngine) checkNames(names []string) error {
	for _, name := range names {
		if err := e.limits.CheckName(name); err != nil {
			return err
		}
	}
	return nil
}

func (e *fileEngine) Close() error {
	e.mu.Lock()
	inboxes := slices.Collect(maps.Keys(e.inboxes))
	e.inboxes = nil
	e.mu.Unlock()
	return e.closeInboxes(inboxes)
}

// closeInboxes first closes them, which needs no lock and makes them dead to all,
// and then removes their rows.
func (e *fileEngine) closeInboxes(inboxes []*fileInbox) (err error) {
	if len(inboxes) == 0 {
		return nil
	}
	for _, in := range inboxes {
		err = errors.Join(err, in.inbox.Close())
	}
	// Rows that this leaves, behind a stopped process say, go like any dead one's.
	ctx, cancel := context.WithTimeout(context.Background(), store.Tidying)
	defer cancel()
	_ = e.store.Update(ctx, func(tx *store.Tx) error {
		for _, in := range inboxes {
			remove(tx, in.id)
		}
		return nil
	})
	return err
}
