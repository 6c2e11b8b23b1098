package usage

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rlitego/rlite-go/internal/cli/exit"
)

// RejectUnknownCommand checks the arguments of a command that has subcommands. Any
// argument is an unknown subcommand, and the error suggests similar ones.
func RejectUnknownCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	return exit.Usagef("unknown command %q%s", args[0], didYouMean(cmd, args[0], ""))
}

// didYouMean returns a suggestion of the subcommands of cmd that resemble typed, each
// with prefix in front, or "" if there are none.
func didYouMean(cmd *cobra.Command, typed, prefix string) string {
	cmd.SuggestionsMinimumDistance = 2
	similar := cmd.SuggestionsFor(typed)
	if len(similar) == 0 {
		return ""
	}
	return "; did you mean " + prefix + strings.Join(similar, " or "+prefix) + "?"
}

// ExplainFlag adds advice to the error about an unknown flag: a similar flag, or where
// to put "--". It returns any other err unchanged.
func ExplainFlag(cmd *cobra.Command, err error) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	name, dashes := unknown.GetSpecifiedName(), "--"
	if letters := unknown.GetSpecifiedShortnames(); letters != "" {
		name, dashes = letters, "-"
	}
	flags := &cobra.Command{} // cobra has suggestions only for commands
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		flags.AddCommand(&cobra.Command{Use: f.Name, RunE: ShowHelp})
	})
	var advice string
	if len(name) > 1 {
		advice = didYouMean(flags, name, "--")
	}
	switch {
	case advice != "":
	case strings.Contains(cmd.Use, " -- "):
		advice = "; put -- between NAME and CMD"
	case dashes == "-" && strings.Contains(cmd.Use, " "):
		advice = "; put -- before an argument that starts with a hyphen"
	}
	return fmt.Errorf("unknown flag %.60q%s", dashes+name, advice)
}
