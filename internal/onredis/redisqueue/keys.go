package redisqueue

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rlitego/rlite-go/internal/onredis/core"
)

// A queueSpace is the key prefix of bounded queues. Every key and channel of a queue
// derives from it alone, so databases with different key prefixes can share queues.
type queueSpace string

// FormatKey returns the key that holds the layout version of the queues under a prefix.
func FormatKey(queuePrefix string) string { return queueSpace(queuePrefix).own("format") }

// pressureSuffixes, appended to the key of a queue's list, make the protocol's other
// keys. queue.lua takes them in this order.
var pressureSuffixes = []string{
	":bound", ":producer", ":consumer", ":producer_free", ":consumer_free", ":not_full", ":closed",
	":stats:produced_messages", ":stats:produced_bytes", ":stats:consumed_messages", ":stats:consumed_bytes",
}

// own returns a key that is not part of the protocol. It cannot collide with a queue's
// keys.
func (s queueSpace) own(parts ...string) string {
	return string(s) + ".rlite:" + strings.Join(parts, ":")
}

func (s queueSpace) channel(event, name string) string {
	return core.InternalChannelPrefix + s.own(event, name)
}

func (s queueSpace) keys(name string) []string {
	list := string(s) + ":" + name
	keys := append(make([]string, 0, 16), list)
	for _, suffix := range pressureSuffixes {
		keys = append(keys, list+suffix)
	}
	return append(keys, s.own("meta", name), s.own("held", name), s.own("leases", name), s.own("returned", name))
}

// checkNewQueueName refuses a name whose list would be a key of another queue.
func checkNewQueueName(name string) error {
	for _, suffix := range pressureSuffixes {
		if other, found := strings.CutSuffix(name, suffix); found {
			return fmt.Errorf("on Redis a queue's name cannot end in %q, which makes a key of the queue %.60q: %w", suffix, other, errors.ErrUnsupported)
		}
	}
	return nil
}

// names scans for the queues, since the protocol keeps no list, and sorts their names.
func (e *Engine) names(ctx context.Context) (names []string, err error) {
	start := string(e.space) + ":"
	pattern := strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`).Replace(start) + "*:bound"
	err = e.Retry(ctx, func(attempt context.Context) error {
		names = nil // a cursor does not outlast a restart
		for cursor := uint64(0); ; {
			keys, next, err := e.Client.ScanType(attempt, cursor, pattern, 1000, "string").Result()
			for _, key := range keys {
				names = append(names, strings.TrimSuffix(key[len(start):], ":bound"))
			}
			if cursor = next; err != nil || e.Check(ctx) != nil {
				return err
			} else if cursor == 0 {
				return e.CheckAllKeysHere(attempt)
			}
		}
	})
	if err == nil {
		err = e.Check(ctx)
	}
	slices.Sort(names)
	return slices.Compact(names), err
}
