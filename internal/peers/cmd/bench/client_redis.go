package main

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"
)

// A pipeline holds this many commands or bytes, whichever comes first.
const (
	pipelineCommands = 1000
	pipelineBytes    = 4 << 20
)

// redisClient waits for the reply to each PUBLISH. It reads with ReceiveMessage,
// which is a goroutine hop shorter than Channel and cannot drop messages.
type redisClient struct {
	unbuffered
	*redis.Client
}

// pipelinedClient sends PUBLISH commands in batches.
type pipelinedClient struct {
	redisClient
	pipe redis.Pipeliner
}

func connectRedis(e endpoint) (client, error) {
	c := redisClient{Client: redis.NewClient(&redis.Options{
		Network: "unix", Addr: e.Address,
		// With the default of 3 s, a retry on a busy machine would publish twice.
		ReadTimeout: time.Minute, MaxRetries: -1,
		PoolSize: publishingGoroutines, // so that none waits for a connection
	})}
	if err := c.Ping(context.Background()).Err(); err != nil {
		return nil, err
	}
	if e.System == sysRedisPipelined {
		return pipelinedClient{c, c.Pipeline()}, nil
	}
	return c, nil
}

func (c redisClient) publish(channel string, payload []byte) error {
	return c.Publish(context.Background(), channel, payload).Err()
}

func (c redisClient) subscribe(channel string, h handler) (func() error, error) {
	sub, err := c.listen(h, channel)
	return sub.consume, err
}

func (c redisClient) listen(h handler, names ...string) (subscription, error) {
	ctx := context.Background()
	subscribe := c.Subscribe
	if isPattern(names[0]) {
		subscribe = c.PSubscribe
	}
	sub := subscribe(ctx, names...)
	for range names {
		if _, err := sub.Receive(ctx); err != nil { // the confirmation
			return subscription{}, err
		}
	}
	return subscription{cancel: sub.Close, consume: func() error {
		for {
			msg, err := sub.ReceiveMessage(ctx)
			if err != nil {
				return err
			}
			if done, err := h(readHeader(msg.Payload)); done || err != nil {
				return err
			}
		}
	}}, nil
}

func (pipelinedClient) depth(size int) int {
	return max(1, min(pipelineCommands, pipelineBytes/size))
}

func (c pipelinedClient) publish(channel string, payload []byte) error {
	c.pipe.Publish(context.Background(), channel, payload)
	if c.pipe.Len() < c.depth(len(payload)) {
		return nil
	}
	return c.flush()
}

func (c pipelinedClient) flush() error {
	_, err := c.pipe.Exec(context.Background())
	return err
}
