package schema

import (
	"time"

	"github.com/rlitego/rlite-go/internal/store"
)

// Nanos is a time as rows store it, in Unix nanoseconds. 0 stands for no time.
type Nanos uint64

// Now returns the time by the database's clock.
func Now(tx *store.Tx) Nanos { return Nanos(tx.Now().UnixNano()) }

// Add returns the time d later, or the latest that there is.
func (n Nanos) Add(d time.Duration) Nanos { return min(n+Nanos(d), 1<<63-1) }

// Time converts n, and 0 to the zero time.
func (n Nanos) Time() time.Time {
	if n == 0 {
		return time.Time{}
	}
	return time.Unix(0, int64(n))
}

// Sooner returns the earlier of two times, of which either may be none.
func (n Nanos) Sooner(m Nanos) Nanos {
	if n == 0 || m != 0 && m < n {
		return m
	}
	return n
}

// Passed reports whether n is a time, and no later than now.
func (n Nanos) Passed(now Nanos) bool { return n != 0 && n <= now }
