// Package flags provides the flag types that the commands share: sizes, durations,
// counts, choices and the output format.
//
// A [Duration] or [Count] refuses zero and less, so a variable that is still zero
// means that its flag was not given.
package flags

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rlitego/rlite-go/internal/cli/output"
)

// Size returns a flag value that sets *value to a number of bytes from least to most.
func Size(value *int64, least, most int64) pflag.Value { return sizeValue{value, least, most} }

// A sizeValue is a number of bytes, such as 4096, 64K or 1.5GiB.
type sizeValue struct {
	value       *int64
	least, most int64
}

func (v sizeValue) Type() string   { return "size" }
func (v sizeValue) String() string { return strings.ReplaceAll(output.Size(*v.value), " ", "") }

func (v sizeValue) Set(text string) error {
	number, scale := strings.TrimSuffix(strings.ToUpper(text), "B"), 1.0
	for i, unit := range output.SizeUnits {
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
	return fmt.Errorf("want %s to %s", output.Size(v.least), output.Size(v.most))
}

// A Duration is a flag value for a time above zero, such as 500ms or 1h. A bare number
// is seconds.
type Duration time.Duration

// Type implements [pflag.Value].
func (v *Duration) Type() string { return "duration" }

// String implements [pflag.Value].
func (v *Duration) String() string {
	if *v == 0 {
		return "0"
	}
	return time.Duration(*v).String()
}

// Set implements [pflag.Value].
func (v *Duration) Set(text string) error {
	if strings.Trim(text, "0123456789.") == "" {
		text += "s"
	}
	d, err := time.ParseDuration(text)
	if err != nil || d <= 0 {
		return errors.New("want a time above zero, such as 500ms, 5s or 2m")
	}
	*v = Duration(d)
	return nil
}

// Age returns a flag value that is like a [Duration], but also accepts zero.
func Age(value *time.Duration) pflag.Value { return ageValue{(*Duration)(value)} }

// An ageValue is a Duration that may also be zero.
type ageValue struct{ *Duration }

func (v ageValue) Set(text string) error {
	if d, err := time.ParseDuration(text); err == nil && d == 0 {
		*v.Duration = 0
	} else if v.Duration.Set(text) != nil {
		return errors.New("want 0, or a time such as 90s, 30m or 24h")
	}
	return nil
}

// A Count is a flag value for a whole number above zero.
type Count int

// Type implements [pflag.Value].
func (v *Count) Type() string { return "N" }

// String implements [pflag.Value].
func (v *Count) String() string { return strconv.Itoa(int(*v)) }

// Set implements [pflag.Value].
func (v *Count) Set(text string) error {
	n, err := strconv.Atoi(text)
	if err != nil || n <= 0 {
		return errors.New("want a whole number above zero")
	}
	*v = Count(n)
	return nil
}

// A ChoiceValue is the value of a flag that [AddChoice] added: one of a few words.
type ChoiceValue struct {
	value   *string
	Choices []string
}

// AddChoice adds a flag that takes one of choices, with shell completion. f is one of
// cmd's flag sets. The flag's default is *value.
func AddChoice(cmd *cobra.Command, f *pflag.FlagSet, value *string, name, usage string, choices ...string) {
	v := ChoiceValue{value, choices}
	f.Var(v, name, usage+": "+v.list())
	// This fails only for a flag that is missing or already has a function.
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
}

// Type implements [pflag.Value].
func (v ChoiceValue) Type() string { return "string" }

// String implements [pflag.Value].
func (v ChoiceValue) String() string { return *v.value }

// Set implements [pflag.Value].
func (v ChoiceValue) Set(text string) error {
	if !slices.Contains(v.Choices, text) {
		return fmt.Errorf("want %s", v.list())
	}
	*v.value = text
	return nil
}

func (v ChoiceValue) list() string {
	last := len(v.Choices) - 1
	return strings.Join(v.Choices[:last], ", ") + " or " + v.Choices[last]
}

// WithTimeout is like context.WithTimeout, but sets no timeout if the flag was not
// given.
func (v Duration) WithTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	if v == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, time.Duration(v))
}
