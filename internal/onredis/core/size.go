package core

import (
	"context"
	"errors"
	"fmt"
	"io"
	"syscall"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/store"
)

// minRequestLimit is the lowest limit on an argument that Redis can be given, less a margin.
const minRequestLimit = 1000 << 10

// SizeRefusal returns an error if a command with args has failed with err because it is too
// large for the server, and so has not run. Otherwise it returns nil.
//
// Redis refuses such a command by closing the connection, usually before the client has
// read the reason, and hosted servers do not tell their limits. So SizeRefusal sends a
// harmless command of the same size, to see whether a server that is up refuses that too.
func (c *Server) SizeRefusal(ctx context.Context, err error, args ...any) error {
	if !hungUp(err) {
		return nil
	}
	largest := 0
	for _, arg := range args {
		switch arg := arg.(type) {
		case string:
			largest = max(largest, len(arg))
		case []byte:
			largest = max(largest, len(arg))
		}
	}
	if largest < minRequestLimit || !isProtocolError(err) && !c.refusesSize(ctx, largest) {
		return nil
	}
	return fmt.Errorf("%w: Redis refuses %d bytes in one argument; raise its proto-max-bulk-len and client-query-buffer-limit",
		store.ErrTooLarge, largest)
}

func (c *Server) refusesSize(ctx context.Context, size int) bool {
	if c.Client.Ping(ctx).Err() != nil {
		return false
	}
	key := make([]byte, size)
	copy(key, c.Key("absent", ""))
	err := c.Client.Process(ctx, &NoRetryCmd{Cmder: goredis.NewIntCmd(ctx, "exists", key)})
	return isProtocolError(err) || hungUp(err) && c.Client.Ping(ctx).Err() == nil
}

func isProtocolError(err error) bool { return goredis.HasErrorPrefix(err, "Protocol error") }

// hungUp reports whether err means that the server has closed the connection.
func hungUp(err error) bool {
	return err != nil && (errors.Is(err, io.EOF) || errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) || isProtocolError(err))
}
