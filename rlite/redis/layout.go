package redis

import (
	"context"
	"errors"
	"fmt"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/rlite"
)

// layout is the version of the keys, which docs/redis-keys.md describes. Keys without a
// mark have this one, so nothing writes it, and a flush cannot make it wrong.
const layout = "1"

// checkLayout refuses keys that a later release has marked as its own. Bounded queues
// have a mark apart, since databases with other prefixes may share them.
func (c *core) checkLayout(ctx context.Context) error {
	for _, key := range []string{c.key("format"), c.queueSpace().own("format")} {
		switch found, err := c.client.Get(ctx, key).Result(); {
		case found == layout, errors.Is(err, goredis.Nil):
		case goredis.IsPermissionError(err): // a user who may not read the mark has no use of those keys
		case err == nil, goredis.HasErrorPrefix(err, "WRONGTYPE"):
			return fmt.Errorf("%w: the key %q gives the layout %.20q, and this one reads %s", rlite.ErrNewerFormat, key, found, layout)
		default:
			return commandError(err)
		}
	}
	return nil
}

// checkPrefixes refuses a queue prefix under which a queue's name could make a key of
// another system.
func (c config) checkPrefixes() error {
	queues := string(c.queueSpace()) + ":"
	for _, system := range []string{"durable", "durables", "lock", "op", "priority", "rpc"} {
		if own := c.prefix + ":" + system + ":"; strings.HasPrefix(own, queues) || strings.HasPrefix(queues, own) {
			return fmt.Errorf("the queue prefix %q overlaps the other keys of the prefix %q", c.queueSpace(), c.prefix)
		}
	}
	return nil
}
