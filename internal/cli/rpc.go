package cli

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// maxInline is the most that a command sends as a payload. More goes as a body.
const maxInline = 4 << 20

func init() {
	register(groupSystems, newRPCCommand)
	registerSection(30, callSection)
}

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
	var timeout durationValue
	pickup := durationValue(rpc.DefaultPickupTimeout)
	cmd := &cobra.Command{
		Use:   "call NAME [PAYLOAD]",
		Short: "Send a request and print its response",
		Long: `Send PAYLOAD, or else all of standard input, to a worker that serves NAME, and
print its response. Both may be of any size, and pass unchanged; on a terminal,
control characters are escaped. A failure says whether the request may have run.`,
		Example: `  rlite rpc call upper hello
  rlite rpc call compress --timeout 5m < dump.sql > dump.sql.gz`,
		Args: operands("NAME", "[PAYLOAD]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			db, err := a.open()
			if err != nil {
				return err
			}
			ctx, cancel := timeout.withTimeout(cmd.Context())
			defer cancel()
			err = a.call(ctx, db.Endpoint(args[0]), args[1:], rpc.WithPickupTimeout(time.Duration(pickup)))
			if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, rpc.ErrNotCollected) {
				return nothingErrorf("%w", reword(err, context.DeadlineExceeded, "timed out after "+timeout.String()))
			}
			if _, underWay := errors.AsType[*rpc.Error](err); underWay && errors.Is(err, context.Canceled) {
				a.warn(reword(err, context.Canceled, "interrupted").Error()) // a signal's status alone would not say whether it ran
			}
			return err
		},
	}
	cmd.Flags().Var(&timeout, "timeout", "cancel the call, with status 3, after this long")
	cmd.Flags().Var(&pickup, "pickup-timeout", "give up, with status 3, if no worker takes the request in this time")
	return cmd
}

// reword puts text in place of the words of a call's error, if cause is why it failed.
func reword(err, cause error, text string) error {
	if e, ok := errors.AsType[*rpc.Error](err); ok && errors.Is(err, cause) {
		return &rpc.Error{Endpoint: e.Endpoint, MayHaveRun: e.MayHaveRun, Err: errors.New(text)}
	}
	return err
}

func (a *app) call(ctx context.Context, endpoint *rpc.Endpoint, payload []string, option rpc.CallOption) error {
	var source io.Reader = contextReader{ctx, a.stdin}
	if len(payload) > 0 {
		source = bytes.NewReader([]byte(payload[0]))
	} else if isTerminal(a.stdin) {
		a.warn("reading from the terminal; end with Ctrl-D")
	}
	request, err := a.readCallMessage(source)
	if err != nil {
		return &rpc.Error{Endpoint: endpoint.Name(), Err: err}
	}
	response, err := endpoint.Do(ctx, request, option)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if a.stdout.terminal {
		err = copyPrintable(a.stdout, response.Reader())
	} else {
		_, err = io.Copy(a.stdout, response.Reader())
	}
	if err != nil && !isSilent(err) {
		return &rpc.Error{Endpoint: endpoint.Name(), MayHaveRun: true, Err: err}
	}
	return err
}

// readCallMessage returns all of source: as a payload if it is short, else as a body.
func (a *app) readCallMessage(source io.Reader) (rpc.Message, error) {
	limit := min(maxInline, a.maxMessageSize)
	start, err := io.ReadAll(io.LimitReader(source, limit+1))
	if err != nil || int64(len(start)) <= limit {
		return rpc.Message{Payload: start}, err
	}
	return rpc.Message{Body: io.MultiReader(bytes.NewReader(start), source)}, nil
}

// copyPrintable escapes all control characters but newlines and tabs, and ends the last
// line.
func copyPrintable(w io.Writer, r io.Reader) error {
	runes, last := bufio.NewScanner(r), byte('\n')
	runes.Split(scanRawRunes)
	for out := []byte(nil); runes.Scan(); {
		text := runes.Bytes()
		if last = text[0]; last != '\n' && last != '\t' {
			out = appendPrintable(out[:0], text, false)
			text = out
		}
		if _, err := w.Write(text); err != nil {
			return err
		}
	}
	if last != '\n' {
		_, _ = io.WriteString(w, "\n") // the final Flush reports a failure
	}
	return runes.Err()
}

// scanRawRunes is bufio.ScanRunes, but leaves a byte that is not UTF-8 as it is.
func scanRawRunes(data []byte, atEOF bool) (advance int, token []byte, err error) {
	if advance, _, err = bufio.ScanRunes(data, atEOF); advance > 0 {
		token = data[:advance]
	}
	return advance, token, err
}

func callSection(r *report, info *rlite.Info) {
	t := r.table("ENDPOINT", "QUEUED", "RUNNING", "OLDEST")
	for _, e := range info.Calls.Endpoints {
		t.row(e.Name, e.Queued, e.Running, r.age(e.Oldest))
	}
	if info.Calls.Streams > 0 {
		r.fact("calls", "%s stored outside the database", plural(info.Calls.Streams, "stream"))
	}
}
