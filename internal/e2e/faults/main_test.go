package faults

import (
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"testing"

	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
)

var seed = flag.Uint64("seed", 1, "the seed of all random choices")

var quiet = slog.New(slog.DiscardHandler)

func TestMain(m *testing.M) {
	testproc.Dispatch()
	if failpoint.Enabled {
		_ = flag.Set("test.parallel", "8") // a default: many of these tests mostly wait
		os.Exit(m.Run())
	}
	if err := runWithFailpoints(); err != nil {
		if _, failed := errors.AsType[*exec.ExitError](err); !failed {
			fmt.Fprintln(os.Stderr, err)
		}
		os.Exit(1)
	}
}

// runWithFailpoints builds these tests again, as they were built but with the tag
// failpoints, and runs that binary in place of this one.
func runWithFailpoints() error {
	dir, err := os.MkdirTemp("", "faults")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	binary, tags := filepath.Join(dir, "faults.test"), "failpoints"
	args := []string{"test", "-c", "-vet=off", "-ldflags=-w", "-o", binary}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			switch setting.Key {
			case "-race":
				args = append(args, "-race="+setting.Value)
			case "-tags":
				tags += "," + setting.Value
			}
		}
	}
	if mode := testing.CoverMode(); mode != "" {
		args = append(args, "-covermode="+mode)
	}
	if out, err := exec.Command("go", append(args, "-tags", tags)...).CombinedOutput(); err != nil {
		return fmt.Errorf("build with failpoints: %s\n%s", err.Error(), out)
	}
	cmd := exec.Command(binary, os.Args[1:]...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	return cmd.Run()
}
