// Package redis opens an [rlite.DB] on a Redis server, 6.2 or later, so that a
// program which outgrows one machine changes only the line that opens its database.
//
// The server may stand alone, be failed over by Sentinel, or be a node of a Redis
// Cluster. docs/scaling.md lists every guarantee that differs from a file's.
package redis

import (
	"context"
	"errors"
	"fmt"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
	"github.com/rlitego/rlite-go/internal/onredis"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/rlite"
)

// Errors that any call on Redis may wrap. Test for them with [errors.Is].
var (
	// ErrUnavailable means that Redis could not be reached, or could not serve, for
	// as long as the call tried: see [WithPatience].
	ErrUnavailable = core.ErrUnavailable

	// ErrUncertain means that a command was sent and its reply never came, so that
	// the call may or may not have taken effect. It never took effect twice.
	ErrUncertain = core.ErrUncertain
)

// Open connects to the server at a URL, and fails at once if it does not answer:
//
//	redis://[[user]:password@]host[:port][/database]
//	rediss://[[user]:password@]host[:port][/database]    with TLS
//	unix://[[user]:password@]/path[?db=database]
//
// The query takes the parameters of go-redis's ParseURL, such as read_timeout and
// pool_size. ctx bounds only this call. If a later release has changed the layout of
// the keys, Open fails with [rlite.ErrNewerFormat].
//
// The URL may name any node of a Redis Cluster. If the server can evict keys, Open
// warns through the logger of [rlite.WithLogger].
func Open(ctx context.Context, url string, options ...Option) (*rlite.DB, error) {
	settings, err := core.ParseURL(url)
	if err != nil {
		return nil, err
	}
	client := goredis.NewClient(settings)
	db, err := open(ctx, client, true, nil, options)
	if err != nil {
		_ = client.Close()
	}
	return db, err
}

// OpenClient is [Open] on the caller's own client, for settings that a URL cannot
// hold, such as certificates or Sentinel. Closing the DB leaves the client open.
func OpenClient(ctx context.Context, client *goredis.Client, options ...Option) (*rlite.DB, error) {
	if client == nil {
		return nil, errors.New("the Redis client is nil")
	}
	return open(ctx, client, false, nil, options)
}

// OpenClusterClient is [Open] on the caller's own client of a Redis Cluster. The DB asks it
// which node serves the prefix, and makes its own connections to that node with the
// client's settings, so the client's hooks do not see its commands. Closing the DB leaves
// the client open.
func OpenClusterClient(ctx context.Context, client *goredis.ClusterClient, options ...Option) (*rlite.DB, error) {
	if client == nil {
		return nil, errors.New("the Redis client is nil")
	}
	settings, err := configure(options)
	if err != nil {
		return nil, err
	}
	node, err := client.MasterForKey(ctx, core.TagPrefix(settings.Prefix))
	if err != nil {
		return nil, fmt.Errorf("open a Redis Cluster: %w", core.CommandError(err))
	}
	return open(ctx, node, false, client, options)
}

func open(ctx context.Context, client *goredis.Client, owned bool, cluster *goredis.ClusterClient, options []Option) (*rlite.DB, error) {
	settings, err := configure(options)
	if err != nil {
		return nil, err
	}
	connect := func(shared engine.ServerConfig) (engine.Engines, error) {
		return onredis.Connect(ctx, client, owned, cluster, settings.Config, shared)
	}
	// This option, which programs cannot make, has Open use a server in place of a file.
	onServer := rlite.Option(option.New(func(c *engine.Config) error {
		c.Connect = connect
		return nil
	}))
	return rlite.Open("", append(settings.options, onServer)...)
}
