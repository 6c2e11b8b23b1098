package redispubsub

import (
	"context"
	"net"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/onredis/core"
)

// dialSubscriber returns a raw connection for a session, which a temporary go-redis
// client has authenticated. go-redis's own PubSub will not do: it reconnects silently,
// and its reads cannot be interrupted and resumed.
func (e *Engine) dialSubscriber(ctx context.Context, timeout time.Duration) (net.Conn, error) {
	o := e.Client.Options()
	conn, err := o.Dialer(ctx, o.Network, o.Addr)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	options := core.SignInOptions(o)
	options.Dialer = func(context.Context, string, string) (net.Conn, error) { return noCloseConn{conn}, nil }
	options.ReadTimeout, options.PoolSize, options.ReadBufferSize, options.WriteBufferSize = timeout, 1, 1<<10, 1<<10
	if e.RoleProbe() != nil {
		options.Protocol = 3 // in which a subscriber may send any command
	}
	authClient := goredis.NewClient(options)
	err = authClient.Ping(ctx).Err()
	if _ = authClient.Close(); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

// A noCloseConn ignores Close, so that the connection outlives the temporary client.
type noCloseConn struct{ net.Conn }

func (noCloseConn) Close() error { return nil }
