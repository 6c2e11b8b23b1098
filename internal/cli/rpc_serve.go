package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/job"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

func newRPCServeCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve NAME -- CMD...",
		Short: "Answer requests with a command",
		Long: `Run CMD, directly and not through a shell, for each request to NAME. It reads the
request on standard input and answers on standard output. RLITE_HEADERS has the
request's headers as a JSON object. If CMD fails, the caller gets its status and
the end of its standard error. If the caller cancels or dies, CMD's process group
gets SIGTERM and then SIGKILL.

At SIGINT or SIGTERM, serve takes no more requests and finishes those it has.`,
		Example: `  rlite rpc serve upper -- tr a-z A-Z
  rlite rpc serve compress --concurrency 4 -- gzip`,
		Args: usage.NameAndCommand,
	}
	worker := addWorkerFlags(cmd, "requests")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		command, err := worker.find(args[1:])
		if err != nil {
			return err
		}
		command.QuoteStderr = true
		db, err := a.db.Open()
		if err != nil {
			return err
		}
		options := []rpc.ServeOption{rpc.WithConcurrency(int(worker.concurrency))}
		if worker.drain > 0 {
			options = append(options, rpc.WithDrainTimeout(time.Duration(worker.drain)))
		}
		options = append(options, rpc.WithReady(func() { fmt.Fprintf(a.stderr, "serving %s\n", output.Printable(args[0])) }))
		return db.Endpoint(args[0]).Serve(cmd.Context(), a.commandHandler(command), options...)
	}
	return cmd
}

// commandHandler returns a handler that runs command once for each request.
func (a *app) commandHandler(command job.Command) rpc.Handler {
	return func(ctx context.Context, request rpc.Content) (rpc.Message, error) {
		if len(request.Attachments) > 0 {
			return rpc.Message{}, errors.New("a command cannot be given attachments")
		}
		command := command
		command.Env = []string{headersVariable(request.Headers)}
		j, err := command.Start(ctx, request.Reader())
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
