package core

import "time"

// Config holds the settings of package rlite/redis, with the defaults filled in. The
// option of the same name documents each field.
type Config struct {
	Prefix, QueuePrefix string

	Patience, Lease, Heartbeat time.Duration
}
