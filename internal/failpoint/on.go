//go:build failpoints

package failpoint

// Hook, if set before any database is opened, runs at every step.
var Hook func(step string) error

// Hit marks a step at which a test may kill or stop the process.
func Hit(step string) { _ = Err(step) }

// Err marks a step that a test may also make fail.
func Err(step string) error {
	if Hook == nil {
		return nil
	}
	return Hook(step)
}
