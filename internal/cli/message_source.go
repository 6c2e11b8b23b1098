package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/input"
	"github.com/rlitego/rlite-go/internal/cli/output"
)

// A messageSource supplies the messages that a command sends: its argument, or else
// standard input.
type messageSource struct {
	app      *app
	verbatim bool
	whole    bool
}

// newMessageSource returns a messageSource and adds its flags to cmd. The optional
// second argument of cmd must be the message.
func (a *app) newMessageSource(cmd *cobra.Command) *messageSource {
	in := &messageSource{app: a}
	cmd.Flags().BoolVar(&in.verbatim, "verbatim", false, "split the input on newlines and change nothing else")
	cmd.Flags().BoolVar(&in.whole, "whole", false, "send all of the input, unchanged, as one message")
	named := cmd.Args
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) == 2 && (in.whole || in.verbatim) { // the user probably meant the contents of a file
			return fmt.Errorf("--whole and --verbatim are for standard input; to send the file %.60q, put < before it", args[1])
		}
		return named(cmd, args)
	}
	return in
}

// each passes messages to send in order. If args has an element, that is the only
// message. Otherwise the messages come from standard input, as [input.Read] describes.
func (in *messageSource) each(ctx context.Context, args []string, send func(batch [][]byte) error) error {
	if len(args) > 0 {
		return send([][]byte{[]byte(args[0])})
	}
	if output.IsTerminal(in.app.stdin) {
		in.app.warn("reading from the terminal; end with Ctrl-D")
	}
	options := input.Options{Verbatim: in.verbatim, Whole: in.whole, Limit: int(in.app.db.MaxMessageSize)}
	return input.Read(ctx, in.app.standardInput(), options, send)
}

// standardInput returns standard input, for a command that sends what it reads.
func (a *app) standardInput() io.Reader {
	if stat, err := a.stdin.Stat(); err == nil && stat.Mode().IsRegular() {
		return a.stdin
	}
	return pipeInput{a}
}

// A pipeInput is standard input that another process writes. Ctrl-C kills the writer too, and the
// end of the input may then be seen before the signal. It must not be taken for a complete input.
type pipeInput struct{ app *app }

func (p pipeInput) Read(buffer []byte) (int, error) {
	n, err := p.app.stdin.Read(buffer)
	if err == io.EOF && p.app.signals.WasSent() {
		select {} // the command reads through input.WithContext, which gives up at the signal
	}
	return n, err
}
