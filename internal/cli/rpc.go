package cli

import (
	"bytes"
	"context"
	"errors"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/input"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// maxInline is the largest request or response that is sent as a payload. A larger one
// is streamed as a body.
const maxInline = 4 << 20

// promptPickup is the pickup timeout of --no-wait: enough for an idle worker to wake up.
const promptPickup = 500 * time.Millisecond

func init() { register(groupSystems, newRPCCommand) }

func newRPCCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rpc",
		Short: "Call a command in another process",
		Example: `  rlite rpc serve upper -- tr a-z A-Z     # in one terminal
  rlite rpc call upper hello              # in another`,
	}
	cmd.AddCommand(newRPCServeCommand(a), newRPCCallCommand(a))
	return cmd
}

func newRPCCallCommand(a *app) *cobra.Command {
	var timeout flags.Duration
	var noWait bool
	var headers flags.Headers
	pickup := flags.Duration(rpc.DefaultPickupTimeout)
	cmd := &cobra.Command{
		Use:   "call NAME [PAYLOAD]",
		Short: "Send a request and print its response",
		Long: `Send PAYLOAD, or else all of standard input, to a worker that serves NAME, and
print its response. Both may be of any size, and pass unchanged; on a terminal,
control characters are escaped. A failure says whether the request may have run.`,
		Example: `  rlite rpc call upper hello
  rlite rpc call compress --timeout 5m < dump.sql > dump.sql.gz`,
		Args: usage.Operands("NAME", "[PAYLOAD]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			db, err := a.db.Open()
			if err != nil {
				return err
			}
			if noWait {
				pickup = flags.Duration(promptPickup)
			}
			ctx, cancel := timeout.WithTimeout(cmd.Context())
			defer cancel()
			err = a.call(ctx, db.Endpoint(args[0]), args[1:], headers, rpc.WithPickupTimeout(time.Duration(pickup)))
			if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, rpc.ErrNotCollected) {
				return exit.Nothingf("%w", reword(err, context.DeadlineExceeded, "timed out after "+timeout.String()))
			}
			if _, underWay := errors.AsType[*rpc.Error](err); underWay && errors.Is(err, context.Canceled) {
				a.warn(reword(err, context.Canceled, "interrupted").Error()) // the exit status does not say whether the request ran
			}
			return err
		},
	}
	cmd.Flags().Var(&headers, "header", "a header for the request; may be repeated")
	cmd.Flags().Var(&timeout, "timeout", "cancel the call, with status 3, after this long")
	cmd.Flags().Var(&pickup, "pickup-timeout", "give up, with status 3, if no worker takes the request in this time")
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "give up, with status 3, unless a free worker takes the request at once")
	cmd.MarkFlagsMutuallyExclusive("pickup-timeout", "no-wait")
	return cmd
}

// reword replaces the text of a call's error, if the call failed because of cause. The
// new error still says whether the request may have run.
func reword(err, cause error, text string) error {
	if e, ok := errors.AsType[*rpc.Error](err); ok && errors.Is(err, cause) {
		return &rpc.Error{Endpoint: e.Endpoint, MayHaveRun: e.MayHaveRun, Err: errors.New(text)}
	}
	return err
}

func (a *app) call(ctx context.Context, endpoint *rpc.Endpoint, payload []string, headers flags.Headers, option rpc.CallOption) error {
	source := input.WithContext(ctx, a.standardInput())
	if len(payload) > 0 {
		source = bytes.NewReader([]byte(payload[0]))
	} else if output.IsTerminal(a.stdin) {
		a.warn("reading from the terminal; end with Ctrl-D")
	}
	request, err := a.readCallMessage(source)
	if err != nil {
		return &rpc.Error{Endpoint: endpoint.Name(), Err: err}
	}
	request.Headers = headers
	response, err := endpoint.Do(ctx, request, option)
	if err != nil {
		return err
	}
	defer response.Close()
	if n := len(response.Attachments); n > 0 {
		a.warn("warning: not printing the response's " + output.Plural(n, "attachment"))
	}
	if a.stdout.Terminal {
		err = output.CopyPrintable(a.stdout, response.Reader())
	} else {
		_, err = io.Copy(a.stdout, response.Reader())
	}
	if err != nil && !exit.IsSilent(err) {
		return &rpc.Error{Endpoint: endpoint.Name(), MayHaveRun: true, Err: err}
	}
	return err
}

// readCallMessage returns all of source: as a payload if it is short, else as a body.
func (a *app) readCallMessage(source io.Reader) (rpc.Message, error) {
	limit := min(maxInline, a.db.MaxMessageSize)
	start, err := io.ReadAll(io.LimitReader(source, limit+1))
	if err != nil || int64(len(start)) <= limit {
		return rpc.Message{Payload: start}, err
	}
	return rpc.Message{Body: io.MultiReader(bytes.NewReader(start), source)}, nil
}
