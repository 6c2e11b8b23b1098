package engine

import (
	"testing"

	"github.com/rlitego/rlite-go/internal/testproc"
)

func TestMain(m *testing.M) {
	testproc.Dispatch()
	m.Run()
}
