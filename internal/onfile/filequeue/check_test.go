package filequeue

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/queue"
)

func TestCheckFindsDamage(t *testing.T) {
	for want, damage := range map[string]func(*state){
		"is malformed":           func(s *state) { s.tx.Put(queuesBucket, s.key, []byte{1}) },
		"malformed key":          func(s *state) { s.tx.Put(queuesBucket, []byte{9}, nil) },
		"id of another":          func(s *state) { s.tx.Put(queuesBucket, store.AppendField(nil, "r"), s.append(nil)) },
		"its bound is 2":         func(s *state) { s.list.Append(nil) },
		"lacks its reserved":     func(s *state) { s.tx.Delete(asideBucket, itemKey(s.id, 0)) },
		"miscounts":              func(s *state) { s.bound, s.holders, s.changed = 0, []holder{{0, 1}}, true },
		"lacks its last part":    func(s *state) { s.back, s.changed = part{list: 1, first: 2}, true },
		"lacks the items before": func(s *state) { s.bound = 0; s.addPart(part{list: 1, first: 9}) },
		"in two places":          func(s *state) { s.runs[0].first, s.changed = 1, true },
		"reserved bytes":         func(s *state) { s.reservedBytes, s.changed = 7, true },
		"belongs to no queue":    func(s *state) { s.tx.List(listName(1)).Append(nil) },
		"belong to no queue":     func(s *state) { s.tx.Put(asideBucket, itemKey(1, 1), nil) },
	} {
		t.Run(want, func(t *testing.T) {
			s, err := store.Open(filepath.Join(t.TempDir(), "test.db"), store.Options{JournalSize: 64 << 10})
			if err != nil {
				t.Fatal(err)
			}
			defer s.Close()
			ctx, e := t.Context(), New(s)
			q := (*queue.Queue)(engine.NewHandle(engine.Queue{Engine: e, Ref: engine.QueueRef{Name: "q"}}))
			err = errors.Join(q.Create(ctx, 2), q.Put(ctx, []byte("a")), q.Put(ctx, []byte("b")))
			_, reserveErr := q.Reserve(ctx, 1)
			err = errors.Join(err, reserveErr, s.Check(ctx, nil), e.update(ctx, &engine.QueueRef{Name: "q"}, func(s *state) error {
				damage(s)
				return nil
			}))
			if err != nil {
				t.Fatal(err)
			}
			if err := s.Check(ctx, nil); !errors.Is(err, store.ErrCorrupt) || !strings.Contains(err.Error(), want) {
				t.Errorf("Check = %v", err)
			}
		})
	}
}
