package engine

import (
	"flag"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
)

func TestMain(m *testing.M) {
	testproc.Dispatch()
	// The long tests wait for leases and use no CPU, so the number of cores is no guide.
	dbtest.OK(flag.Set("test.parallel", "6"))
	m.Run()
}
