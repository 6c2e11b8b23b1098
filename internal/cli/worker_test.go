package cli

import (
	"io"
	"syscall"
	"testing"
	"time"
)

// The end of the worker's standard output shows that every process which had it has gone.
func TestKilledWorkerTakesItsCommandsChildrenAlong(t *testing.T) {
	for name, setUp := range map[string][][]string{
		"durable": {{"durable", "create", "work", "--channel", "c"}, {"publish", "c", "job"}},
		"queue":   {{"queue", "create", "work"}, {"queue", "put", "work", "job"}},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			for _, args := range setUp {
				startProcess(t, dir, args...).exits(0, "")
			}
			worker := startProcess(t, dir, name, "run", "work", "--", "sh", "-c", "cat >/dev/null; sleep 60 & echo $!; wait")
			child := worker.pids()[0]
			worker.signal(syscall.SIGKILL)
			ended := make(chan struct{})
			go func() {
				defer close(ended)
				_, _ = io.Copy(io.Discard, worker.stdout)
			}()
			select {
			case <-ended:
			case <-time.After(testTimeout):
				_ = syscall.Kill(child, syscall.SIGKILL)
				t.Error("the command's child has outlived the worker")
			}
		})
	}
}
