package core

import "github.com/rlitego/rlite-go/internal/engine"

// The errors that any call on Redis may wrap. Package rlite/redis explains each.
var (
	ErrUnavailable = engine.ErrUnavailable
	ErrUncertain   = engine.ErrUncertain
)
