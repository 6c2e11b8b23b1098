package engine

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
)

func TestExampleRunsOnAServer(t *testing.T) {
	t.Parallel()
	s := newFixture(t)
	cmd := exec.CommandContext(t.Context(), "go", "test", "-count=1", "-run", "^Example", "./rlite/redis")
	cmd.Dir, cmd.Env = "../../..", append(cmd.Environ(), "RLITE_EXAMPLE_URL="+s.server.URL())
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	if stats := dbtest.Must(s.admin.Info(t.Context(), "commandstats").Result()); !strings.Contains(stats, "cmdstat_subscribe") {
		t.Errorf("nobody subscribed on the server:\n%s", stats)
	}
}
