package engine

import (
	"testing"

	"github.com/rlitego/rlite-go/internal/conformance"
)

func TestQueueConformance(t *testing.T)    { conformance.Queue(t, onRedis) }
func TestPriorityConformance(t *testing.T) { conformance.Priority(t, onRedis) }
