package engine

import (
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/rlite"
)

func TestBatch(t *testing.T) {
	t.Parallel()
	conformance.Batch(t, func(t *testing.T) func() *rlite.DB {
		s := newLockFixture(t)
		return func() *rlite.DB { return s.openDirect() }
	})
}
