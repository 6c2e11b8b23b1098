// Package failpoint names the steps at which fault tests interfere. Without the
// build tag "failpoints" its functions are empty and compile to nothing.
package failpoint
