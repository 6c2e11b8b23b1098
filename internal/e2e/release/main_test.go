package release

import (
	"testing"

	"go.uber.org/goleak"

	"github.com/rlitego/rlite-go/internal/testkit/testproc"
)

// root is the top of the module, from where the tests run.
const root = "../../.."

func TestMain(m *testing.M) {
	testproc.Dispatch()
	goleak.VerifyTestMain(m)
}
