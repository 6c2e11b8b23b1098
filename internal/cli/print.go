package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/output"
)

// newPrinter returns a printer and adds its --format flag to cmd.
func (a *app) newPrinter(cmd *cobra.Command) *output.Printer {
	p := &output.Printer{Out: a.stdout, Format: output.Raw}
	if a.stdout.Terminal {
		p.Format = output.Text
	}
	flags.AddFormat(cmd, &p.Format, output.Text, output.Raw, output.JSON)
	flag := cmd.Flags().Lookup("format")
	flag.DefValue, flag.Usage = "", flag.Usage+" (default text on a terminal, else raw)"
	return p
}

// printCount prints the result of a call, unless the call failed.
func (a *app) printCount(n int, err error) error {
	if err == nil {
		fmt.Fprintln(a.stdout, n)
	}
	return err
}

// printNumber prints and flushes the result of a call, unless the call failed.
func (a *app) printNumber(n uint32, err error) error {
	if err == nil {
		fmt.Fprintln(a.stdout, n)
		err = a.stdout.Flush()
	}
	return err
}

// stopWhenOutputCloses cancels the command as soon as the reader of standard
// output goes away. Without it, "rlite subscribe news | head -1" would hold up
// its shell until a second message came.
func (a *app) stopWhenOutputCloses() {
	a.stdout.Sink.OnClose(func() { a.stop(output.ErrClosed) })
}
