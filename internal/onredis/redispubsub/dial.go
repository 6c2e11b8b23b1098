package redispubsub

import (
	"context"
	"net"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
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
	authClient := goredis.NewClient(&goredis.Options{
		Dialer:  func(context.Context, string, string) (net.Conn, error) { return noCloseConn{conn}, nil },
		Network: o.Network, Addr: o.Addr, ClientName: o.ClientName, OnConnect: o.OnConnect,
		Username: o.Username, Password: o.Password, AuthEmptyPassword: o.AuthEmptyPassword,
		CredentialsProvider: o.CredentialsProvider, CredentialsProviderContext: o.CredentialsProviderContext,
		StreamingCredentialsProvider: o.StreamingCredentialsProvider,

		Protocol: 2, MaxRetries: -1, ReadTimeout: timeout, DisableIdentity: true,
		PoolSize: 1, PipelinePoolSize: -1, ReadBufferSize: 1 << 10, WriteBufferSize: 1 << 10,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	})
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
