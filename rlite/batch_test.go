package rlite_test

import (
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
)

func TestBatch(t *testing.T) { conformance.Batch(t, conformance.OnFile) }
