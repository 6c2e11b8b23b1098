package rlite_test

import (
	"testing"

	"github.com/rlitego/rlite-go/internal/conformance"
)

func TestSystemsAreAlike(t *testing.T) { conformance.Alike(t, conformance.OnFile) }
