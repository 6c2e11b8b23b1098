package journal

import "time"

var processStart = time.Now()

// Now reads the monotonic clock.
func Now() time.Duration { return time.Since(processStart) }
