package cli

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/usage"
)

func init() { register(groupOther, newVersionCommand) }

func newVersionCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  rlite version",
		Args:    usage.Operands(),
		RunE: func(*cobra.Command, []string) error {
			fmt.Fprintln(a.stdout, "rlite", buildVersion())
			return nil
		},
	}
}

// buildVersion describes this binary by the version that the go command stamped into
// it: a tag, or a pseudo-version that names the commit, or "(devel)" if it knew neither.
func buildVersion() string {
	name := "(devel)"
	if build, ok := debug.ReadBuildInfo(); ok && build.Main.Version != "" {
		name = build.Main.Version
	}
	return fmt.Sprintf("%s %s %s/%s", name, runtime.Version(), runtime.GOOS, runtime.GOARCH)
}

// addVersionFlag adds --version in place of cobra's own flag. Changing the wording of
// cobra's takes a text/template, which makes the linker keep every exported method,
// all of go-redis's included.
func addVersionFlag(root *cobra.Command) {
	wanted := root.Flags().BoolP("version", "v", false, "version for rlite")
	root.Args = usage.RejectUnknownCommand
	root.RunE = func(cmd *cobra.Command, args []string) error {
		if !*wanted {
			return usage.ShowHelp(cmd, args)
		}
		fmt.Fprintln(cmd.OutOrStdout(), "rlite", buildVersion())
		return nil
	}
}
