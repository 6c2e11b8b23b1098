//go:build failpoints

package failpoint

import "sync/atomic"

// Enabled reports whether this build has failpoints.
const Enabled = true

var current atomic.Pointer[Hook]

// Set makes hook run at every step in this process, or nothing if it is nil.
func Set(hook Hook) { current.Store(&hook) }

// Hit marks a step at which a test may kill or stop the process.
func Hit(step string) { _ = Err(step) }

// Err marks a step that a test may also make fail.
func Err(step string) error {
	if hook := current.Load(); hook != nil && *hook != nil {
		return (*hook)(step)
	}
	return nil
}
