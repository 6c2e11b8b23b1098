package journal

import "time"

var processStart = time.Now()

// Now returns the monotonic time since this process started. It is cheaper than
// time.Now.
func Now() time.Duration { return time.Since(processStart) }
