package cli

import (
	"encoding/json"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/job"
	"github.com/rlitego/rlite-go/internal/sys/guard"
)

// workerFlags are the flags of a command that runs CMD for each piece of work.
type workerFlags struct {
	concurrency  flags.Count
	drain, grace flags.Duration
}

// addWorkerFlags adds the flags to cmd. work names the pieces of work, such as "items".
func addWorkerFlags(cmd *cobra.Command, work string) *workerFlags {
	w := &workerFlags{concurrency: 1, grace: flags.Duration(defaultGrace)}
	cmd.Flags().Var(&w.concurrency, "concurrency", "how many "+work+" to handle at once")
	cmd.Flags().Var(&w.drain, "drain-timeout", "when stopping, how long to let commands finish (default as long as they take)")
	cmd.Flags().Var(&w.grace, "grace", "time between SIGTERM and SIGKILL when stopping CMD")
	return w
}

// find returns the command that args name.
func (w *workerFlags) find(args []string) (job.Command, error) {
	command, err := job.Find(args)
	command.Grace = time.Duration(w.grace)
	return command, err
}

// findWatched is find for work that goes to another worker if this one is killed. The command's children
// are then killed too, or they would go on beside the next attempt.
func (w *workerFlags) findWatched(args []string) (job.Command, error) {
	command, err := w.find(args)
	if err == nil {
		command.Watchdog, err = guard.StartWatchdog()
	}
	return command, err
}

// headersVariable returns the entry RLITE_HEADERS of a command's environment.
func headersVariable(headers map[string]string) string {
	if len(headers) == 0 {
		return "RLITE_HEADERS={}"
	}
	object, _ := json.Marshal(headers) // a map of strings cannot fail
	return "RLITE_HEADERS=" + string(object)
}
