package core

import (
	"context"
	"errors"
	"fmt"
	"strings"

	goredis "github.com/redis/go-redis/v9"
)

// Handshake checks that the server answers and is Redis 6.2 or later, and finds out what
// kind of server it is. A server that denies INFO is accepted. So is a replica, which calls
// sit out like any outage.
//
// If the server is a node of a Redis Cluster, Handshake changes the prefixes and replaces
// Client, so it must come before any use of those. own is the caller's cluster client, or
// nil.
func (c *Server) Handshake(ctx context.Context, own *goredis.ClusterClient) error {
	if err := c.Client.Ping(ctx).Err(); err != nil {
		return CommandError(err)
	}
	pipe := c.Client.Pipeline()
	info, hello := pipe.Info(ctx), pipe.Do(ctx, "hello")
	if _, err := pipe.Exec(ctx); transient(err) { // either command may be denied
		return CommandError(err)
	}
	var major, minor int
	n, _ := fmt.Sscanf(infoField(info.Val(), "redis_version"), "%d.%d", &major, &minor)
	before := func(wantMajor, wantMinor int) bool {
		return n == 2 && (major < wantMajor || major == wantMajor && minor < wantMinor)
	}
	if c.SlowPatterns = before(7, 2); before(6, 2) {
		return fmt.Errorf("the server is Redis %d.%d, and 6.2 is the least: %w", major, minor, errors.ErrUnsupported)
	}
	c.role.answersHello = helloField(hello, "role") != ""
	if infoField(info.Val(), "cluster_enabled") == "1" || helloField(hello, "mode") == "cluster" {
		return c.joinCluster(ctx, own)
	}
	if !IsReplica(hello) {
		c.role.confirm()
	}
	c.warnOfEviction(ctx, info.Val())
	return nil
}

// infoField returns a field of INFO's reply, or "".
func infoField(info, name string) string {
	_, rest, _ := strings.Cut(info, "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// helloField returns a field of HELLO's reply, or "".
func helloField(hello *goredis.Cmd, name string) (value string) {
	switch reply := hello.Val().(type) {
	case map[any]any: // RESP3
		value, _ = reply[name].(string)
	case []any:
		for i := 0; i+1 < len(reply); i += 2 {
			if reply[i] == name {
				value, _ = reply[i+1].(string)
			}
		}
	}
	return value
}
