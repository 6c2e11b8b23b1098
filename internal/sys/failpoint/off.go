//go:build !failpoints

package failpoint

// Enabled reports whether this build has failpoints.
const Enabled = false

// Set needs the build tag "failpoints".
func Set(Hook) { panic("failpoint: built without the tag failpoints") }

// Hit marks a step at which a test may kill or stop the process.
func Hit(string) {}

// Err marks a step that a test may also make fail.
func Err(string) error { return nil }
