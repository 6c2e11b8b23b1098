// Command recordpatterns asks a private redis-server which patterns match which
// channels, and prints the answers that internal/pattern is tested against.
// From internal/peers:
//
//	go run ./cmd/recordpatterns > ../../testdata/patterns.txt
package main

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"os"
	"runtime"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/peers/servers"
)

const header = `# Answers of Redis %s on %s to PSUBSCRIBE and PUBLISH.
# First the channels, then each pattern with a bit for each channel that it matched:
# in hex, low bit first, without trailing zero bytes. Names are quoted as in Go.
`

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	server, err := servers.StartRedis(servers.RedisConfig{})
	if err != nil {
		return err
	}
	defer server.Close()
	client := redis.NewClient(&redis.Options{Network: server.Network(), Addr: server.Addr()})
	defer client.Close()

	info := client.InfoMap(ctx, "server")
	if err := info.Err(); err != nil {
		return err
	}
	channels, patterns := channels(), patterns()
	bits, err := record(ctx, client, channels, patterns)
	if err != nil {
		return err
	}
	out := fmt.Appendf(nil, header, info.Item("Server", "redis_version"), runtime.GOARCH)
	for _, channel := range channels {
		out = fmt.Appendf(out, "%+q\n", channel)
	}
	for _, pattern := range patterns {
		out = fmt.Appendf(out, "%+q\t%x\n", pattern, bytes.TrimRight(bits[pattern], "\x00"))
	}
	_, err = os.Stdout.Write(out)
	return err
}

// record returns, for each pattern, a bit for each channel that reached it.
func record(ctx context.Context, client *redis.Client, channels, patterns []string) (map[string][]byte, error) {
	sub := client.PSubscribe(ctx, patterns...)
	defer sub.Close()
	bits := make(map[string][]byte)
	for _, pattern := range patterns {
		if _, err := sub.Receive(ctx); err != nil {
			return nil, fmt.Errorf("subscribe to %q: %w", pattern, err)
		}
		bits[pattern] = make([]byte, (len(channels)+7)/8)
	}
	for i, channel := range channels {
		deliveries, err := client.Publish(ctx, channel, "").Result()
		if err != nil {
			return nil, fmt.Errorf("publish on %q: %w", channel, err)
		}
		for range deliveries {
			msg, err := sub.ReceiveMessage(ctx)
			if err != nil {
				return nil, fmt.Errorf("receive on %q: %w", channel, err)
			}
			bits[msg.Pattern][i/8] |= 1 << (i % 8)
		}
	}
	return bits, nil
}
