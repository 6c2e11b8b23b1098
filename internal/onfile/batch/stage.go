package batch

import (
	"context"
	"iter"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

const (
	// maxUnstaged is the size above which a batch has its large payloads written before the commit.
	maxUnstaged = 2 << 20
	// stageSlice is how much of a payload one transaction writes.
	stageSlice = 512 << 10
)

// payloads yields each payload of a batch, and where its pin goes.
func payloads(b *engine.Batch) iter.Seq2[[]byte, **store.Pin] {
	return func(yield func([]byte, **store.Pin) bool) {
		for i := range b.Sends {
			if !yield(b.Sends[i].Payload, &b.Sends[i].Staged) {
				return
			}
		}
		for _, q := range b.Queues {
			for i := range q.Steps {
				if !yield(q.Steps[i].Item, &q.Steps[i].Staged) {
					return
				}
			}
		}
	}
}

// stagePayloads writes large payloads as bodies, in slices, and returns the size that is left for
// the commit.
func (e *Engine) stagePayloads(ctx context.Context, b *engine.Batch) (size int, err error) {
	size = b.Size
	for payload, pin := range payloads(b) {
		if size > maxUnstaged && len(payload) > store.MaxInline {
			*pin, err = e.store.StageNow(ctx, payload, stageSlice)
		} else {
			*pin, err = e.store.Stage(ctx, payload)
		}
		if err != nil {
			return 0, err
		} else if *pin != nil {
			size -= len(payload)
		}
	}
	return size, nil
}

func releasePayloads(b *engine.Batch) {
	for _, pin := range payloads(b) {
		(*pin).Release()
		*pin = nil
	}
}
