package rlite_test

import (
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
)

func TestSystemsAreAlike(t *testing.T) { conformance.Alike(t, conformance.OnFile) }
