package flags

import (
	"strconv"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/output"
)

// AddFormat adds --format to cmd, and --json as its short form.
func AddFormat(cmd *cobra.Command, format *string, choices ...string) {
	AddChoice(cmd, cmd.Flags(), format, "format", "how to print", choices...)
	cmd.Flags().VarPF(jsonValue{format}, "json", "", "the same as --format json").NoOptDefVal = "true"
}

// A jsonValue is the value of --json: a boolean that sets the format to JSON.
type jsonValue struct{ format *string }

func (v jsonValue) Type() string { return "bool" }

func (v jsonValue) String() string { return strconv.FormatBool(*v.format == output.JSON) }

func (v jsonValue) Set(text string) error {
	on, err := strconv.ParseBool(text)
	if on {
		*v.format = output.JSON
	}
	return err
}
