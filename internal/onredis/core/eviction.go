package core

import (
	"context"
	"strings"
	"time"
)

// evictionCheckInterval is how often a busy DB reads the eviction policy again. It also
// does so after an outage, which may have ended on another server.
const evictionCheckInterval = time.Minute

// checkEviction reads the eviction policy if that is due.
func (c *Server) checkEviction(ctx context.Context) {
	if !c.evictionReported.Load() && c.evictionChecked.olderThan(evictionCheckInterval) {
		c.warnOfEviction(ctx, c.Client.Info(ctx, "memory").Val())
	}
}

// warnOfEviction logs one warning in the DB's life if the server can evict its keys. info
// is INFO's reply, or "" if that was denied. Every policy but noeviction counts: the
// volatile ones evict the keys that expire, which those of locks and calls do.
func (c *Server) warnOfEviction(ctx context.Context, info string) {
	c.evictionChecked.set()
	policy, limit := infoField(info, "maxmemory_policy"), infoField(info, "maxmemory")
	if policy == "" {
		settings := c.Client.ConfigGet(ctx, "maxmemory*").Val() // empty if that is denied too
		policy, limit = settings["maxmemory-policy"], settings["maxmemory"]
	}
	if policy == "" || policy == "noeviction" || limit == "0" || c.evictionReported.Swap(true) {
		return
	}
	atRisk := "locks, calls, queues and durable subscriptions"
	if strings.HasPrefix(policy, "volatile-") {
		atRisk = "locks, calls and the records that make retries safe"
	}
	c.Logger.Warn("rlite: when its memory is full, Redis can silently evict "+atRisk+"; set maxmemory-policy to noeviction",
		"server", c.Location(), "maxmemory-policy", policy)
}
