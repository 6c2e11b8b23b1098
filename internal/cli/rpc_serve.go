package cli

import (
	"context"
	"fmt"
	"io"
	"os/exec"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/job"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

func newRPCServeCommand(a *app) *cobra.Command {
	var drain flags.Duration
	concurrency, grace := flags.Count(1), flags.Duration(defaultGrace)
	cmd := &cobra.Command{
		Use:   "serve NAME -- CMD...",
		Short: "Answer requests with a command",
		Long: `Run CMD, directly and not through a shell, for each request to NAME. It reads the
request on standard input and answers on standard output. If it fails, the caller
gets its status and the end of its standard error. If the caller cancels or dies,
CMD's process group gets SIGTERM and then SIGKILL.

At SIGINT or SIGTERM, serve takes no more requests and finishes those it has.`,
		Example: `  rlite rpc serve upper -- tr a-z A-Z
  rlite rpc serve compress --concurrency 4 -- gzip`,
		Args: usage.NameAndCommand,
		RunE: func(cmd *cobra.Command, args []string) error {
			if _, err := exec.LookPath(args[1]); err != nil {
				return err
			}
			db, err := a.db.Open()
			if err != nil {
				return err
			}
			if len(args[0]) > int(a.db.MaxNameSize) { // get the error of Serve without printing "serving"
				return db.Endpoint(args[0]).Serve(cmd.Context(), nil)
			}
			options := []rpc.ServeOption{rpc.WithConcurrency(int(concurrency))}
			if drain > 0 {
				options = append(options, rpc.WithDrainTimeout(time.Duration(drain)))
			}
			fmt.Fprintf(a.stderr, "serving %s\n", output.Printable(args[0]))
			return db.Endpoint(args[0]).Serve(cmd.Context(), a.commandHandler(args[1:], time.Duration(grace)), options...)
		},
	}
	cmd.Flags().Var(&concurrency, "concurrency", "how many requests to handle at once")
	cmd.Flags().Var(&drain, "drain-timeout", "when stopping, how long to let commands finish (default as long as they take)")
	cmd.Flags().Var(&grace, "grace", "time between SIGTERM and SIGKILL when stopping CMD")
	return cmd
}

// commandHandler returns a handler that runs the program args once for each request.
func (a *app) commandHandler(args []string, grace time.Duration) rpc.Handler {
	return func(ctx context.Context, request rpc.Content) (rpc.Message, error) {
		j, err := job.Start(ctx, args, request.Reader(), a.stderr, grace)
		if err != nil {
			return rpc.Message{}, err
		}
		response, err := a.readCallMessage(j)
		if response.Body != nil {
			response.Body = struct {
				io.Reader
				io.Closer
			}{response.Body, j}
		}
		return response, err
	}
}
