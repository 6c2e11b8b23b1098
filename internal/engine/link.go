package engine

import "fmt"

// lent holds functions of many types, one of each. Only package initialization uses it.
var lent []any

// Lend offers an unexported function to the layers above, which keeps constructors
// that take an engine out of the public API. Call it from init.
func Lend[Func any](f Func) { lent = append(lent, f) }

// Borrow returns the function of its type that an imported package has lent. Call it
// to initialize a package's variable, so that a mismatch stops every test.
func Borrow[Func any]() (f Func) {
	for _, candidate := range lent {
		if f, ok := candidate.(Func); ok {
			return f
		}
	}
	panic(fmt.Sprintf("no package has lent a %T", f))
}
