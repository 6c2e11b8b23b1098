package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/rlite"
)

// suggestCreate adds to a not-found error the advice to run "rlite SYSTEM create".
func suggestCreate(system string, err error) error {
	if errors.Is(err, rlite.ErrNotFound) {
		return fmt.Errorf("%w; make it with 'rlite %s create'", err, system)
	}
	return err
}

// untilStopped turns cancellation into success. It is for commands that normally run
// until a signal arrives or their output is closed.
func untilStopped(ctx context.Context, err error) error {
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

// reportError prints err, unless err is nil or silent, and returns its exit status.
func (a *app) reportError(err error) int {
	if err != nil && !exit.IsSilent(err) {
		a.warn(err.Error())
	}
	return exit.StatusOf(err)
}

// warn prints a diagnostic on standard error. Errors quote paths and names, so
// control characters other than newlines are escaped.
func (a *app) warn(text string) {
	out := []byte("rlite: ")
	for line := range strings.SplitSeq(strings.TrimPrefix(text, "rlite: "), "\n") {
		out = append(output.AppendPrintable(out, []byte(line), false), '\n')
	}
	_, _ = a.stderr.Write(out) // there is nowhere left to report a failure
}
