package redis

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

//go:embed script.lua
var commonLua string

// A script gives Lua and its hash. They are made when first needed, since the rlite
// command pays for start-up even on a file.
type script func() (source, hash string)

func newScript(parts ...string) script {
	return sync.OnceValues(func() (string, string) {
		source := commonLua + strings.Join(parts, "")
		return source, goredis.NewScript(source).Hash()
	})
}

// sendScript runs a script at most once. lost means that it may have run, and no reply came.
func (c *core) sendScript(ctx context.Context, s script, keys []string, args []any) (cmd *goredis.Cmd, lost bool) {
	source, hash := s()
	for verb, body := "evalsha", hash; ; verb, body = "eval", source {
		words := append(make([]any, 0, 3+len(keys)+len(args)), verb, body, len(keys))
		for _, key := range keys {
			words = append(words, key)
		}
		cmd = goredis.NewCmd(ctx, append(words, args...)...)
		guard := &noRetryCmd{Cmder: cmd}
		if err := c.client.Process(ctx, guard); verb == "eval" || !goredis.HasErrorPrefix(err, "NOSCRIPT") {
			return cmd, guard.replyLost(err)
		}
	}
}

// eval runs a script that is safe to repeat, through an outage. The result holds
// the error, which is goredis.Nil if the script returns nil or false.
func (c *core) eval(ctx context.Context, s script, keys []string, args ...any) *goredis.Cmd {
	return goredis.NewCmdResult(fetch(ctx, c, func(ctx context.Context) (any, error) {
		cmd, _ := c.sendScript(ctx, s, keys, args)
		return cmd.Result()
	}))
}

// A onceScript is a script for [core.once].
type onceScript struct{ script script }

// newOnceScript wraps Lua, which sees only its own KEYS and ARGV, so that Redis
// remembers its result under the operation's id. An error is not remembered.
func newOnceScript(body string) onceScript { return onceScript{newScript(onceHead, body, onceTail)} }

const onceHead = `
local once_key, once_ttl, once_turn = table.remove(KEYS), table.remove(ARGV), table.remove(ARGV)
local once_last = tonumber(redis.call('HGET', once_key, 'turn')) or 0
if once_last == tonumber(once_turn) then
	return cmsgpack.unpack(redis.call('HGET', once_key, 'result'))[1]
elseif once_last > tonumber(once_turn) then
	return redis.error_reply('ERR the operation was superseded')
end
local result = (function()
`

const onceTail = `
end)()
if type(result) ~= 'table' or not result.err then
	redis.call('HSET', once_key, 'turn', once_turn, 'result', cmsgpack.pack({result}))
	redis.call('PEXPIRE', once_key, once_ttl)
end
return result`

// A opSlot runs one operation at a time, whose id is the lane's key and turn. Redis
// thus keeps a result for each concurrent caller rather than for each operation,
// and can refuse a copy of an earlier command that the network has held up.
type opSlot struct {
	key      string
	sequence int64
}

func (c *core) takeSlot() *opSlot {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.freeSlots) == 0 {
		return &opSlot{key: c.key("op", newID())}
	}
	l := c.freeSlots[len(c.freeSlots)-1]
	c.freeSlots = c.freeSlots[:len(c.freeSlots)-1]
	return l
}

func (c *core) freeSlot(l *opSlot) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.freeSlots = append(c.freeSlots, l)
}

// evalOnce is eval for a script that must not run twice: an attempt after a lost reply
// gets the first one's result. If it gives up after a lost reply, the error is also
// an [ErrUncertain].
func (c *core) evalOnce(ctx context.Context, s onceScript, keys []string, args ...any) *goredis.Cmd {
	cmd, _ := c.evalOnceReportingLoss(ctx, s, keys, args)
	return cmd
}

// evalOnceReportingLoss is once, and also reports whether a reply was lost on the way. Then the
// script has run twice if Redis lost its data in between.
func (c *core) evalOnceReportingLoss(ctx context.Context, s onceScript, keys []string, args []any) (_ *goredis.Cmd, uncertain bool) {
	l := c.takeSlot()
	defer c.freeSlot(l)
	l.sequence++
	memory := 2*c.patience + time.Minute
	keys = append(slices.Clip(keys), l.key)
	args = append(slices.Clip(args), l.sequence, memory.Milliseconds())

	began := time.Now()
	reply, err := fetch(ctx, c, func(ctx context.Context) (any, error) {
		if uncertain && time.Since(began) > memory-c.patience {
			return nil, fmt.Errorf("%w: the process was held up for too long to try again", ErrUnavailable)
		}
		cmd, lost := c.sendScript(ctx, s.script, keys, args)
		uncertain = uncertain || lost
		return cmd.Result()
	})
	if uncertain && err != nil && !errors.Is(err, goredis.Nil) {
		err = fmt.Errorf("%w (%w)", err, ErrUncertain)
	}
	return goredis.NewCmdResult(reply, err), uncertain
}

// An opsScript is the Lua of all a system's operations, in both forms.
type opsScript struct {
	repeatable script
	once       onceScript
}

func newOpsScript(lua string) opsScript { return opsScript{newScript(lua), newOnceScript(lua)} }

func (s opsScript) run(ctx context.Context, c *core, repeatable bool, keys []string, args []any) (opReply, error) {
	if repeatable {
		return c.eval(ctx, s.repeatable, keys, args...).Slice()
	}
	return c.evalOnce(ctx, s.once, keys, args...).Slice()
}

// A opReply is the reply to an operation: a status, and then values. Those that are
// missing read as empty or 0.
type opReply []any

func (v opReply) status() string { return v.text(0) }

func (v opReply) text(i int) (text string) {
	if i < len(v) {
		text, _ = v[i].(string)
	}
	return text
}

func (v opReply) number(i int) int64 {
	if i < len(v) {
		if n, ok := v[i].(int64); ok {
			return n
		}
	}
	n, _ := strconv.ParseInt(v.text(i), 10, 64)
	return n
}

func (v opReply) duration(i int) time.Duration { return time.Duration(v.number(i)) * time.Millisecond }
