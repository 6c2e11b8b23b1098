package redisrpc

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
)

// A worker shows that it is there by subscribing to a channel whose name describes it. That takes
// no writes, and ends with its connection. All databases of a server share the channels.
func (e *Engine) workerPrefix() string {
	return e.Channel("rpc", "worker", strconv.Itoa(e.Client.Options().DB), "")
}

// AddWorker implements [engine.Calls].
func (e *Engine) AddWorker(ctx context.Context, endpoint string, concurrency int) (remove func(), err error) {
	w := e.Watch(fmt.Sprintf("%s%s:%d:%d:%d:%s", e.workerPrefix(), core.NewID(), os.Getpid(), concurrency, time.Now().UnixMicro(), endpoint))
	if err := w.Wait(ctx, core.PollInterval); err != nil { // for the confirmation
		w.Unsubscribe()
		return nil, err
	}
	return w.Unsubscribe, nil
}

func (e *Engine) workers(ctx context.Context) ([]engine.WorkerInfo, error) {
	prefix, workers := e.workerPrefix(), []engine.WorkerInfo{}
	pattern := strings.NewReplacer("\\", "\\\\", "*", "\\*", "?", "\\?", "[", "\\[").Replace(prefix) + "*"
	channels, err := core.Fetch(ctx, e.Server, func(ctx context.Context) ([]string, error) {
		return e.Client.PubSubChannels(ctx, pattern).Result()
	})
	if goredis.IsPermissionError(err) {
		return workers, nil
	}
	for _, channel := range channels {
		if parts := strings.SplitN(strings.TrimPrefix(channel, prefix), ":", 5); len(parts) == 5 {
			v := core.OpReply{parts[1], parts[2], parts[3]}
			workers = append(workers, engine.WorkerInfo{Endpoint: parts[4], PID: int(v.Number(0)), Concurrency: int(v.Number(1)), Since: time.UnixMicro(v.Number(2))})
		}
	}
	return workers, err
}
