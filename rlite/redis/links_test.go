package redis_test

import (
	"os/exec"
	"strings"
	"testing"
)

func TestOnlyThisPackageLinksARedisClient(t *testing.T) {
	for pkg, want := range map[string]bool{"..": false, ".": true} {
		out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", pkg).CombinedOutput()
		if err != nil {
			t.Fatalf("go list: %v\n%s", err, out)
		}
		if got := strings.Contains(string(out), "github.com/redis/"); got != want {
			t.Errorf("package %s links a Redis client: %v, want %v", pkg, got, want)
		}
	}
}
