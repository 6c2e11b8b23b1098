package onredis

import (
	"context"
	"errors"
	"fmt"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/onredis/redisqueue"
	"github.com/rlitego/rlite-go/internal/store"
)

// layout is the version of the keys, which docs/redis-keys.md describes. A missing format
// key means this version, so nothing writes that key, and a flush cannot make it wrong.
const layout = "1"

// checkLayout fails if a format key names another layout. Bounded queues have their own
// format key, since databases with other prefixes may share them.
func checkLayout(ctx context.Context, c *core.Server) error {
	for _, key := range []string{c.Key("format"), redisqueue.FormatKey(c.QueuePrefix)} {
		switch found, err := readFormat(ctx, c, key); {
		case found == layout, errors.Is(err, goredis.Nil):
		case goredis.IsPermissionError(err): // a user who may not read the format key cannot use the keys that it covers
		case err == nil, goredis.HasErrorPrefix(err, "WRONGTYPE"):
			return fmt.Errorf("%w: the key %q gives the layout %.20q, and this one reads %s", store.ErrNewerFormat, key, found, layout)
		default:
			return core.CommandError(err)
		}
	}
	return nil
}

// readFormat reads a format key. Only in a cluster does it try again, where the key may be
// moving to another node.
func readFormat(ctx context.Context, c *core.Server, key string) (string, error) {
	read := func(ctx context.Context) (string, error) { return c.Client.Get(ctx, key).Result() }
	if c.OnCluster() {
		return core.Fetch(ctx, c, read)
	}
	return read(ctx)
}

// CheckPrefixes refuses a queue prefix under which a queue's name could make a key of
// another system.
func CheckPrefixes(c core.Config) error {
	queues := c.QueuePrefix + ":"
	for _, system := range []string{"durable", "durables", "lock", "op", "priority", "rpc"} {
		if own := c.Prefix + ":" + system + ":"; strings.HasPrefix(own, queues) || strings.HasPrefix(queues, own) {
			return fmt.Errorf("the queue prefix %q overlaps the other keys of the prefix %q", c.QueuePrefix, c.Prefix)
		}
	}
	return nil
}
