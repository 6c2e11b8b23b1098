package engine

// A Handle keeps a value out of the public API. Each public type that package rlite
// hands out is defined as one:
//
//	type Queue engine.Handle[engine.Queue]
//
// Package rlite makes a Queue by converting the result of [NewHandle], and package
// queue converts it back to reach the engine. So no constructor has to be exported.
type Handle[T any] struct{ value T }

// NewHandle returns a Handle that holds value.
func NewHandle[T any](value T) *Handle[T] { return &Handle[T]{value} }

// Value returns what the Handle holds.
func (h *Handle[T]) Value() *T { return &h.value }

// ConvertAll converts each element of a slice. A nil slice stays nil.
func ConvertAll[From, To any](all []From, convert func(From) To) []To {
	if all == nil {
		return nil
	}
	converted := make([]To, len(all))
	for i, each := range all {
		converted[i] = convert(each)
	}
	return converted
}
