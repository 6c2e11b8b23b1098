package pubsub_test

import (
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
)

func TestLog(t *testing.T) { conformance.Log(t, conformance.OnFile) }
