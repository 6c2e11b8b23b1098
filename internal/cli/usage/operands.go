package usage

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
)

// Operands checks a command's arguments against their names, written as in its
// usage line: "NAME", then "[OPTIONAL]", or last "REPEATED...".
func Operands(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) < len(names) && !strings.HasPrefix(names[len(args)], "[") {
			return fmt.Errorf("missing %s", strings.TrimSuffix(names[len(args)], "..."))
		}
		repeats := len(names) > 0 && strings.Contains(names[len(names)-1], "...")
		switch {
		case len(args) <= len(names) || repeats:
			return nil
		case len(names) == 0:
			return fmt.Errorf("unexpected argument %q", args[0])
		default:
			return fmt.Errorf("unexpected argument %q; quote an argument that has spaces", args[len(names)])
		}
	}
}

// NameAndCommand accepts "NAME -- CMD...", and "-- NAME CMD..." for a name that
// starts with a hyphen.
func NameAndCommand(cmd *cobra.Command, args []string) error {
	switch dash := cmd.ArgsLenAtDash(); {
	case dash == 0 && len(args) > 0 && !strings.HasPrefix(args[0], "-"): // otherwise CMD's first word would be taken for NAME
		return errors.New("missing NAME before --")
	case len(args) < 2:
		return Operands("NAME", "CMD...")(cmd, args)
	case dash < 0 || dash > 1:
		return errors.New("put -- between NAME and CMD")
	}
	return nil
}
