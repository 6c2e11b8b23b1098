// Package failpoint names the steps at which fault tests interfere. Without the
// build tag "failpoints" its functions are empty and compile to nothing.
package failpoint

// A Hook runs at a step, on the goroutine that has reached it. Its error counts
// only at a step marked with [Err].
type Hook func(step string) error
