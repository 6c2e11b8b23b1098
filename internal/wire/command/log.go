package command

import (
	"log/slog"
	"sync"
	"time"
)

// A limitedLog logs an event that clients can cause at will, at most once a second. Each line
// says how many were left out before it.
type limitedLog struct {
	log *slog.Logger

	mu         sync.Mutex // guards the fields below
	last       time.Time
	suppressed int
}

func (l *limitedLog) warn(message string, args ...any) {
	l.mu.Lock()
	if time.Since(l.last) < time.Second {
		l.suppressed++
		l.mu.Unlock()
		return
	}
	if l.suppressed > 0 {
		args = append(args, "suppressed", l.suppressed)
	}
	l.last, l.suppressed = time.Now(), 0
	l.mu.Unlock()
	l.log.Warn(message, args...)
}
