package redispubsub

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// Publish sends one message, and returns its number of receivers.
func (e *Engine) Publish(ctx context.Context, channel string, payload []byte) (int, error) {
	return e.Send(ctx, engine.Publication{Channel: channel, Payload: payload})
}

// Send is Publish for a message that may have headers.
func (e *Engine) Send(ctx context.Context, p engine.Publication) (int, error) {
	batch, counts := [1]engine.Publication{p}, [1]int{}
	if err := e.checkPublication(batch[0]); err != nil {
		return 0, err
	}
	if err := e.publish(ctx, batch[:], counts[:]); err != nil {
		return 0, err
	}
	return counts[0], nil
}

// PublishBatch sends messages in one transaction, and returns the receivers of each.
func (e *Engine) PublishBatch(ctx context.Context, batch []engine.Publication) ([]int, error) {
	size, counts := 0, make([]int, len(batch))
	for i, p := range batch {
		if err := e.checkPublication(p); err != nil {
			return nil, fmt.Errorf("message %d of the batch: %w", i+1, err)
		}
		size += len(p.Channel) + len(p.Payload) + len(p.Headers)
	}
	if err := store.CheckTransaction(size); err != nil {
		return nil, err
	}
	if err := e.publish(ctx, batch, counts); err != nil {
		return nil, err
	}
	return counts, nil
}

func (e *Engine) checkPublication(p engine.Publication) error {
	if err := e.Limits.CheckName(p.Channel); err != nil {
		return err
	}
	return e.Limits.CheckMessage(p.Payload)
}

// publish uses a script only if a durable subscription wants some of the batch,
// because a script costs the server several times what PUBLISH does.
func (e *Engine) publish(ctx context.Context, batch []engine.Publication, counts []int) (err error) {
	if err := e.checkOutputLimit(ctx, batch, e.withSubscribers); err != nil {
		return err
	}
	r := e.registry.Load()
	if r == nil {
		if r, err = e.readRegistry(ctx); err != nil {
			return err
		}
	}
	if r.wantsAny(batch) {
		return e.publishDurably(ctx, r, batch, counts, false)
	}
	asked := time.Since(r.read)
	if len(batch) == 1 && asked-time.Duration(r.verified.Load()) < registryCacheTTL && !e.SawReplica() {
		return e.publishOne(ctx, batch[0], &counts[0])
	}
	version, err := e.publishAndGetVersion(ctx, batch, counts)
	if err != nil {
		return err
	} else if version == r.version {
		r.verified.Store(int64(asked))
		return nil
	}
	// The durable subscriptions have changed, and may want what has just gone out.
	ctx = context.WithoutCancel(ctx)
	if r, err = e.readRegistry(ctx); err == nil && r.wantsAny(batch) {
		err = e.publishDurably(ctx, r, batch, counts, true)
	}
	if err != nil && !errors.Is(err, core.ErrUncertain) {
		err = fmt.Errorf("%w (%w)", err, core.ErrUncertain)
	}
	return err
}

// uncertainIfSent turns the failure of a PUBLISH that may have run into one that is not retried.
func (e *Engine) uncertainIfSent(guard *core.NoRetryCmd, err error) error {
	if guard.ReplyLost(err) {
		return e.uncertain(err)
	}
	return err
}

// uncertain is the error of a PUBLISH that met an outage, and may have reached subscribers.
func (e *Engine) uncertain(outage error) error {
	e.NoteFailure(outage)
	return fmt.Errorf("%w at %s: %s (%w)", core.ErrUnavailable, e.Location(), outage.Error(), core.ErrUncertain)
}

// queueHello ends a pipeline of publishes with the command that tells the server's role, if
// publishers should ask for it.
func (e *Engine) queueHello(ctx context.Context, pipe goredis.Pipeliner) *goredis.Cmd {
	hello := goredis.NewCmd(ctx, "hello")
	if e.AsksRole() {
		_ = pipe.Process(ctx, hello)
	}
	return hello
}

// publishedOnReplica returns the error of publishes that a replica has accepted on conn.
func (e *Engine) publishedOnReplica(ctx context.Context, conn *goredis.Conn, publishes ...*goredis.IntCmd) error {
	outage := e.LeaveReplica(ctx, conn)
	if slices.ContainsFunc(publishes, func(p *goredis.IntCmd) bool { return p.Val() > 0 }) {
		return e.uncertain(outage) // the replica's own subscribers have it, and must not get it twice
	}
	return outage
}

// publishOne is the fast path: a single PUBLISH.
func (e *Engine) publishOne(ctx context.Context, p engine.Publication, count *int) error {
	return e.Retry(ctx, func(ctx context.Context) error {
		publish := goredis.NewIntCmd(ctx, "publish", p.Channel, p.Payload)
		guard := &core.NoRetryCmd{Cmder: publish}
		err := e.Client.Process(ctx, guard)
		if err == nil {
			*count = int(publish.Val())
			return nil
		}
		if refusal := e.SizeRefusal(ctx, err, p.Payload); refusal != nil {
			return refusal
		}
		return e.uncertainIfSent(guard, err)
	})
}

// publishAndGetVersion publishes, and reads the registry's version and the server's role
// in the same round trip.
func (e *Engine) publishAndGetVersion(ctx context.Context, batch []engine.Publication, counts []int) (version string, err error) {
	err = e.Retry(ctx, func(ctx context.Context) error {
		// go-redis has another pool for pipelines, but the role must be that of the
		// connections which publishOne uses.
		conn := e.Client.Conn()
		defer conn.Close()
		var pipe goredis.Pipeliner
		if len(batch) > 1 {
			pipe = conn.TxPipeline()
		} else {
			pipe = conn.Pipeline()
		}
		publishes := make([]*goredis.IntCmd, len(batch))
		for i, p := range batch {
			publishes[i] = goredis.NewIntCmd(ctx, "publish", p.Channel, p.Payload)
			_ = pipe.Process(ctx, publishes[i]) // only queues it
		}
		// Unlike GET, this has no error to build for a missing key.
		get := goredis.NewStringCmd(ctx, "getrange", e.versionKey, 0, -1)
		guard := &core.NoRetryCmd{Cmder: get}
		_ = pipe.Process(ctx, guard)
		hello := e.queueHello(ctx, pipe)
		cmds, err := pipe.Exec(ctx)
		if core.IsReplica(hello) {
			return e.publishedOnReplica(ctx, conn, publishes...)
		}
		if err == nil {
			for i, publish := range publishes {
				counts[i] = int(publish.Val())
			}
			version = get.Val()
			return nil
		}
		_ = conn.Close() // SizeRefusal needs a connection, and the pool may have only one
		payloads := make([]any, len(batch))
		for i := range batch {
			payloads[i] = batch[i].Payload
		}
		if refusal := e.SizeRefusal(ctx, err, payloads...); refusal != nil {
			return refusal
		}
		if err := e.uncertainIfSent(guard, err); errors.Is(err, core.ErrUncertain) {
			return err
		}
		if guard.Sent && len(batch) == 1 && publishes[0].Err() == nil {
			if goredis.IsClusterDownError(err) { // the node may be cut off from the others
				return e.uncertain(err)
			}
			// Only the read of the version failed, as it does while Redis loads its data.
			e.NoteFailure(err)
			counts[0], version = int(publishes[0].Val()), "unknown"
			return nil
		}
		// An aborted transaction has its cause with the command that was refused.
		for _, cmd := range cmds {
			if cmd.Err() != nil && !goredis.IsExecAbortError(cmd.Err()) {
				return cmd.Err()
			}
		}
		return err
	})
	return version, err
}

// publishDurably appends to the streams and publishes in one step. With alreadyPublished
// it only appends, and it is then too late to refuse the batch or to wait for room.
func (e *Engine) publishDurably(ctx context.Context, r *registry, batch []engine.Publication, counts []int, alreadyPublished bool) error {
	mode := obeyLimits
	if alreadyPublished {
		mode = onlyAppend
	}
	var room *core.Watch
	defer func() {
		if room != nil {
			room.Close()
		}
	}()
	for {
		keys, args, targets := e.publishArgs(r, batch, mode)
		cmd, again := e.EvalOnceReportingLoss(ctx, publishScript, keys, args)
		reply, err := cmd.Int64Slice()
		if err != nil {
			return err
		}
		switch outcome, values := reply[0], reply[1:]; outcome {
		case published:
			for i, n := range values {
				counts[i] += int(n)
			}
			return nil
		case publishStale:
			if again && !alreadyPublished { // the cause may be a loss of data, after plain subscribers got the batch
				return fmt.Errorf("%w at %s: a reply was lost, and the durable subscriptions have changed (%w)", core.ErrUnavailable, e.Location(), core.ErrUncertain)
			}
			r, err = e.readRegistry(ctx)
		case publishRefused:
			err = errFull(targets[values[0]-1])
		case publishBlocked:
			store.RunWaitHook(ctx)
			channel := e.roomChannel(targets[values[0]-1])
			if room != nil && room.Channels[0] == channel {
				err = room.Wait(ctx, core.PollInterval)
				break
			}
			if room != nil {
				room.Close()
			}
			room = e.Watch(channel) // the loop tries again before it waits
		}
		if err != nil {
			return err
		}
	}
}

func errFull(r *durableRecord) error { return fmt.Errorf("%w: %.100q", pubsub.ErrFull, r.name) }

func (e *Engine) roomChannel(r *durableRecord) string {
	return core.InternalChannelPrefix + e.durableKey(r) + ":room"
}

// publishArgs returns the keys and arguments of lua/publish.lua, and the records of its targets.
func (e *Engine) publishArgs(r *registry, batch []engine.Publication, mode publishMode) (keys []string, args []any, targets []*durableRecord) {
	keys, args = []string{e.versionKey, e.Key("durables", "last")}, []any{r.version, int(mode)}
	for _, p := range batch {
		routes := r.route(p.Channel)
		args = append(args, p.Channel, p.Payload, string(p.Headers), len(routes))
		for _, to := range routes {
			i := slices.Index(targets, to.record)
			if i < 0 {
				i, targets, keys = len(targets), append(targets, to.record), append(keys, e.durableKey(to.record))
			}
			size := replySize(engine.Message{Kind: to.kind, Pattern: to.pattern, Channel: p.Channel, Payload: p.Payload}) + int64(len(p.Headers)) + metadataSize
			args = append(args, i+1, int(to.kind), to.pattern, size)
		}
	}
	return keys, args, targets
}

// A publishMode is how lua/publish.lua treats its messages.
type publishMode int

const (
	obeyLimits   publishMode = iota
	onlyAppend               // plain subscribers have been sent them, so it is too late for limits
	ignoreLimits             // they were accepted when they were scheduled
)

// The outcomes of lua/publish.lua.
const (
	published = iota
	publishStale
	publishRefused
	publishBlocked
)

// metadataSize is what a message adds to a durable subscription's bytes beyond its
// replySize.
const metadataSize = 16
