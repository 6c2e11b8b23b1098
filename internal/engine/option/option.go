// Package option implements functional options for the public packages. Each option
// validates its own value, the last of a kind wins, a zero option does nothing, and
// [Apply] reports every invalid one.
package option

import (
	"errors"
	"fmt"
)

// An Option changes a configuration, or says why it cannot. A public option type is
// a struct that embeds nothing and holds one of these.
type Option[Config any] func(*Config) error

// Apply applies the options in order. pick finds the Option in each, or nil.
func Apply[Config, Public any](config *Config, options []Public, pick func(Public) Option[Config]) (err error) {
	for _, public := range options {
		if apply := pick(public); apply != nil {
			err = errors.Join(err, apply(config))
		}
	}
	return err
}

// Opaque is the definition of a public option type whose options another package of
// this module applies or makes.
type Opaque[Config any] struct{ apply Option[Config] }

// New returns an option to be converted to a public type.
func New[Config any](apply func(*Config) error) Opaque[Config] { return Opaque[Config]{apply} }

// ApplyOpaque is [Apply] for a public type that is defined as an [Opaque].
func ApplyOpaque[Config any, Public ~struct{ apply Option[Config] }](config *Config, options []Public) error {
	return Apply(config, options, func(o Public) Option[Config] { return Opaque[Config](o).apply })
}

type number interface{ ~int | ~int64 }

// Within refuses a value outside least to most.
func Within[T number](what string, value, least, most T) error {
	if value < least || value > most {
		return fmt.Errorf("%s is %v, and must be %v to %v", what, value, least, most)
	}
	return nil
}

// AtLeast refuses a value below least.
func AtLeast[T number](what string, value, least T) error {
	if value < least {
		return fmt.Errorf("%s is %v, and must be at least %v", what, value, least)
	}
	return nil
}

// Positive refuses a value of zero or less.
func Positive[T number](what string, value T) error {
	if value <= 0 {
		return fmt.Errorf("%s is %v, and must be positive", what, value)
	}
	return nil
}
