package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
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

type goalKey struct{}

// withGoal marks the context of a command that was asked for a definite amount of work, as with
// --count.
func withGoal(ctx context.Context) context.Context { return context.WithValue(ctx, goalKey{}, true) }

// untilStopped turns cancellation into success. It is for commands that normally run until a
// signal arrives or their output is closed. If the command has a goal, a signal is a failure.
func untilStopped(ctx context.Context, err error) error {
	if ctx.Err() != nil && errors.Is(err, context.Canceled) && ctx.Value(goalKey{}) == nil {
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
// control characters other than newlines are escaped. Passwords are hidden.
func (a *app) warn(text string) {
	text = hidePasswords(text, append(os.Args[1:len(os.Args):len(os.Args)], os.Getenv("RLITE_DB")))
	out := []byte("rlite: ")
	for line := range strings.SplitSeq(strings.TrimPrefix(text, "rlite: "), "\n") {
		out = append(output.AppendPrintable(out, []byte(line), false), '\n')
	}
	_, _ = a.stderr.Write(out) // there is nowhere left to report a failure
}

// hidePasswords removes from text the user and password of each URL among sources. An error may
// quote a URL that was put in the wrong place, and may have shortened it.
func hidePasswords(text string, sources []string) string {
	for _, source := range sources {
		start, end := strings.Index(source, ":/"), strings.LastIndexByte(source, '@')
		if start < 0 || end < start {
			continue
		}
		secret := strings.TrimLeft(source[start+1:end], "/")
		quoted := strconv.Quote(secret)
		for _, form := range []string{secret, quoted[1 : len(quoted)-1]} {
			text = hideAfterScheme(text, form)
		}
	}
	return text
}

// hideAfterScheme replaces secret, or the start of it, wherever it follows ":/" or "://".
func hideAfterScheme(text, secret string) string {
	var out strings.Builder
	for {
		i := strings.Index(text, ":/")
		if i < 0 {
			return out.String() + text
		}
		rest := strings.TrimLeft(text[i+1:], "/")
		out.WriteString(text[:len(text)-len(rest)])
		n := 0
		for n < len(rest) && n < len(secret) && rest[n] == secret[n] {
			n++
		}
		if text = rest; n > 0 && (n == len(secret) || n == len(rest) || strings.IndexByte(`" `, rest[n]) >= 0) {
			out.WriteString("***")
			text = rest[n:]
		}
	}
}
