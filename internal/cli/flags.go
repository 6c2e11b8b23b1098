package cli

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// Sizes, durations and counts refuse zero and less, so a variable that is still zero
// means that its flag was not given.

// A sizeValue is a number of bytes, such as 4096, 64K or 1.5GiB.
type sizeValue struct {
	value       *int64
	least, most int64
}

const sizeUnits = "KMGT"

func (v sizeValue) Type() string   { return "size" }
func (v sizeValue) String() string { return strings.ReplaceAll(formatSize(*v.value), " ", "") }

func (v sizeValue) Set(text string) error {
	number, scale := strings.TrimSuffix(strings.ToUpper(text), "B"), 1.0
	for i, unit := range sizeUnits {
		if rest, ok := strings.CutSuffix(strings.TrimSuffix(number, "I"), string(unit)); ok {
			number, scale = rest, float64(int64(1)<<(10*(i+1)))
			break
		}
	}
	n, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if err != nil {
		return errors.New("want a size such as 4096, 64KiB or 1GiB")
	}
	if n *= scale; n >= float64(v.least) && n <= float64(v.most) {
		*v.value = int64(n)
		return nil
	}
	return fmt.Errorf("want %s to %s", formatSize(v.least), formatSize(v.most))
}

// formatSize rounds a number of bytes for people to read.
func formatSize(bytes int64) string {
	n, unit := float64(bytes), "B"
	for i := 0; n >= 1024 && i < len(sizeUnits); i++ {
		n, unit = n/1024, sizeUnits[i:i+1]+"iB"
	}
	return strings.TrimSuffix(strconv.FormatFloat(n, 'f', 1, 64), ".0") + " " + unit
}

// A durationValue is a time such as 500ms or 1h. A bare number is seconds.
type durationValue time.Duration

func (v *durationValue) Type() string { return "duration" }

func (v *durationValue) String() string {
	if *v == 0 {
		return "0"
	}
	return time.Duration(*v).String()
}

func (v *durationValue) Set(text string) error {
	if strings.Trim(text, "0123456789.") == "" {
		text += "s"
	}
	d, err := time.ParseDuration(text)
	if err != nil || d <= 0 {
		return errors.New("want a time above zero, such as 500ms, 5s or 2m")
	}
	*v = durationValue(d)
	return nil
}

// An ageValue is a durationValue that may also be zero.
type ageValue struct{ *durationValue }

func (v ageValue) Set(text string) error {
	if d, err := time.ParseDuration(text); err == nil && d == 0 {
		*v.durationValue = 0
	} else if v.durationValue.Set(text) != nil {
		return errors.New("want 0, or a time such as 90s, 30m or 24h")
	}
	return nil
}

// A countValue is a whole number above zero.
type countValue int

func (v *countValue) Type() string   { return "N" }
func (v *countValue) String() string { return strconv.Itoa(int(*v)) }

func (v *countValue) Set(text string) error {
	n, err := strconv.Atoi(text)
	if err != nil || n <= 0 {
		return errors.New("want a whole number above zero")
	}
	*v = countValue(n)
	return nil
}

// A choiceValue is one of a few words.
type choiceValue struct {
	value   *string
	choices []string
}

// choiceFlag adds to f, which is one of cmd's flag sets, a flag that takes one
// of choices and completes them in a shell. Its default is *value.
func choiceFlag(cmd *cobra.Command, f *pflag.FlagSet, value *string, name, usage string, choices ...string) {
	v := choiceValue{value, choices}
	f.Var(v, name, usage+": "+v.list())
	// This fails only for a flag that is missing or already has a function.
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
}

func (v choiceValue) Type() string   { return "string" }
func (v choiceValue) String() string { return *v.value }

func (v choiceValue) Set(text string) error {
	if !slices.Contains(v.choices, text) {
		return fmt.Errorf("want %s", v.list())
	}
	*v.value = text
	return nil
}

func (v choiceValue) list() string {
	last := len(v.choices) - 1
	return strings.Join(v.choices[:last], ", ") + " or " + v.choices[last]
}
