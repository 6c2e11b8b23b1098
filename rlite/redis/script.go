package redis

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

// eval runs a script that is safe to repeat, through an outage. The result holds
// the error, which is goredis.Nil if the script returns nil or false.
func (c *core) eval(ctx context.Context, script *goredis.Script, keys []string, args ...any) *goredis.Cmd {
	var reply any
	err := c.retry(ctx, func(ctx context.Context) (err error) {
		reply, err = script.Run(ctx, c.client, keys, args...).Result()
		return err
	})
	return goredis.NewCmdResult(reply, err)
}

// A onceScript is a script for [core.once].
type onceScript struct{ script func() *goredis.Script }

// newOnceScript wraps Lua, which sees only its own KEYS and ARGV, so that Redis
// remembers its result under the operation's id. An error is not remembered, and
// Redis undoes nothing: check first, then write.
func newOnceScript(body string) onceScript {
	// Not at start-up, which the rlite command pays for even on a file.
	return onceScript{sync.OnceValue(func() *goredis.Script { return goredis.NewScript(onceHead + body + onceTail) })}
}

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

// A lane runs one operation at a time, whose id is the lane's key and turn. Redis
// thus keeps a result for each concurrent caller rather than for each operation,
// and can refuse a copy of an earlier command that the network has held up.
type lane struct {
	key  string
	turn int64
}

func (c *core) takeLane() *lane {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.lanes) == 0 {
		return &lane{key: c.key("op", newID())}
	}
	l := c.lanes[len(c.lanes)-1]
	c.lanes = c.lanes[:len(c.lanes)-1]
	return l
}

func (c *core) freeLane(l *lane) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lanes = append(c.lanes, l)
}

// once is eval for a script that must not run twice: an attempt after a lost reply
// gets the first one's result. If it gives up after a lost reply, the error is also
// an [ErrUncertain].
func (c *core) once(ctx context.Context, script onceScript, keys []string, args ...any) *goredis.Cmd {
	l := c.takeLane()
	defer c.freeLane(l)
	l.turn++
	memory := 2*c.patience + time.Minute
	keys = append(slices.Clip(keys), l.key)
	args = append(slices.Clip(args), l.turn, memory.Milliseconds())

	var reply any
	var uncertain bool
	began := time.Now()
	err := c.retry(ctx, func(ctx context.Context) (err error) {
		if uncertain && time.Since(began) > memory-c.patience {
			return fmt.Errorf("%w: the process was held up for too long to try again", ErrUnavailable)
		}
		reply, err = script.script().Run(ctx, c.client, keys, args...).Result()
		uncertain = uncertain || transient(err) && !refused(err)
		return err
	})
	if uncertain && err != nil && !errors.Is(err, goredis.Nil) {
		err = fmt.Errorf("%w (%w)", err, ErrUncertain)
	}
	return goredis.NewCmdResult(reply, err)
}
