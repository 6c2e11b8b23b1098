//go:build !failpoints

package failpoint

// Hit marks a step at which a test may kill or stop the process.
func Hit(string) {}

// Err marks a step that a test may also make fail.
func Err(string) error { return nil }
