package core

import "errors"

// The errors that any call on Redis may wrap. Package rlite/redis explains each.
var (
	ErrUnavailable = errors.New("redis is unavailable")
	ErrUncertain   = errors.New("the call may have taken effect")
)
