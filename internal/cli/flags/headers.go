package flags

import (
	"errors"
	"strings"
)

// Headers is a flag value that collects NAME=VALUE, split at the first "=". Of two with one name,
// the later counts.
type Headers map[string]string

// Type implements [pflag.Value].
func (v *Headers) Type() string { return "NAME=VALUE" }

// String implements [pflag.Value].
func (v *Headers) String() string { return "" }

// Set implements [pflag.Value].
func (v *Headers) Set(text string) error {
	name, value, ok := strings.Cut(text, "=")
	if !ok || name == "" {
		return errors.New("want NAME=VALUE")
	}
	if *v == nil {
		*v = Headers{}
	}
	(*v)[name] = value
	return nil
}
