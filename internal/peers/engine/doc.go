// Package engine tests package rlite/redis against private Redis servers: the
// conformance suites, and restarts, flushes and cut connections.
package engine
