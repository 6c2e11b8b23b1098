// Package released builds the first release from its source in testdata, so that tests can
// run it beside this version, on a file or on Redis.
package released

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// A Release is the paths of the release's programs.
type Release struct {
	// Command is the rlite command.
	Command string
	// Library is testdata/library.go, which uses the release's Go API.
	Library string
}

// Build builds the release in dir, which is empty. That takes seconds, so call it once, from
// TestMain.
func Build(dir string) (Release, error) {
	out, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/rlitego/rlite-go").CombinedOutput()
	if err != nil {
		return Release{}, fmt.Errorf("find the source tree: %w\n%s", err, out)
	}
	root := strings.TrimSpace(string(out))
	if err := run(dir, "tar", "-xzf", filepath.Join(root, "testdata/release-1.tar.gz")); err != nil {
		return Release{}, err
	}
	for from, to := range map[string]string{
		"internal/peers/released/testdata/library.go": "cmd/library",
		"internal/testkit/sample/sample.go":           "internal/testkit/sample",
	} {
		source, err := os.ReadFile(filepath.Join(root, from))
		if err == nil {
			err = os.MkdirAll(filepath.Join(dir, to), 0o700)
		}
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, to, filepath.Base(from)), source, 0o600)
		}
		if err != nil {
			return Release{}, err
		}
	}
	err = run(dir, "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", "bin/", "./cmd/rlite", "./cmd/library")
	return Release{Command: filepath.Join(dir, "bin/rlite"), Library: filepath.Join(dir, "bin/library")}, err
}

func run(dir, program string, args ...string) error {
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build the release: %s: %w\n%s", program, err, out)
	}
	return nil
}
