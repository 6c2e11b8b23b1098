package core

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

//go:embed common.lua
var commonLua string

//go:embed once.lua
var onceLua string

// onceBodyMarker is the line of once.lua that the wrapped script replaces.
const onceBodyMarker = "-- BODY\n"

// clusterLua starts every script in a cluster, where SendScript adds two keys.
const clusterLua = "KEYS[#KEYS], KEYS[#KEYS - 1] = nil, nil\n"

// A Script is Lua source, in a form for a standalone server and one for a cluster. Each
// function returns the source and its hash. They are computed on first use, so that they add
// nothing to the start-up of a program that uses a file.
type Script struct {
	standalone, clustered func() (source, hash string)
}

// NewScript returns the script that consists of common.lua and then parts.
func NewScript(parts ...string) Script {
	form := func(start string) func() (string, string) {
		return sync.OnceValues(func() (string, string) {
			source := start + commonLua + strings.Join(parts, "")
			return source, goredis.NewScript(source).Hash()
		})
	}
	return Script{form(""), form(clusterLua)}
}

// SendScript runs a script at most once. lost means that it may have run, and no reply came.
// The script may use any key under the DB's prefixes, and need not name it in keys.
func (c *Server) SendScript(ctx context.Context, s Script, keys []string, args []any) (cmd *goredis.Cmd, lost bool) {
	form := s.standalone
	if c.cluster != nil {
		form, keys = s.clustered, append(slices.Clip(keys), c.cluster.absentKeys[:]...)
	}
	source, hash := form()
	for verb, body := "evalsha", hash; ; verb, body = "eval", source {
		words := append(make([]any, 0, 3+len(keys)+len(args)), verb, body, len(keys))
		for _, key := range keys {
			words = append(words, key)
		}
		cmd = goredis.NewCmd(ctx, append(words, args...)...)
		guard := &NoRetryCmd{Cmder: cmd}
		err := c.Client.Process(ctx, guard)
		if refusal := c.SizeRefusal(ctx, err, args...); refusal != nil {
			cmd.SetErr(refusal)
			return cmd, false
		}
		if verb == "eval" || !goredis.HasErrorPrefix(err, "NOSCRIPT") {
			return cmd, guard.ReplyLost(err)
		}
	}
}

// Eval runs a script that is safe to repeat, through an outage. The result holds
// the error, which is goredis.Nil if the script returns nil or false.
func (c *Server) Eval(ctx context.Context, s Script, keys []string, args ...any) *goredis.Cmd {
	return goredis.NewCmdResult(Fetch(ctx, c, func(ctx context.Context) (any, error) {
		cmd, _ := c.SendScript(ctx, s, keys, args)
		return cmd.Result()
	}))
}

// A OnceScript is a script for [Server.EvalOnce].
type OnceScript struct{ script Script }

// NewOnceScript wraps parts in once.lua, so that Redis stores their result under the
// operation's id. An error is not stored, nor is the result of a script that has set
// found_nothing. The parts see only their own KEYS and ARGV.
func NewOnceScript(parts ...string) OnceScript {
	head, tail, _ := strings.Cut(onceLua, onceBodyMarker)
	return OnceScript{NewScript(slices.Concat([]string{head}, parts, []string{tail})...)}
}

// An opSlot runs one EvalOnce at a time. An operation's id is the slot's key and a
// sequence number. Redis thus keeps a result for each concurrent caller rather than for
// each operation, and can refuse a delayed copy of an earlier command.
type opSlot struct {
	key      string
	sequence int64
}

func (c *Server) takeSlot() *opSlot {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.freeSlots) == 0 {
		return &opSlot{key: c.Key("op", NewID())}
	}
	l := c.freeSlots[len(c.freeSlots)-1]
	c.freeSlots = c.freeSlots[:len(c.freeSlots)-1]
	return l
}

func (c *Server) freeSlot(l *opSlot) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.freeSlots = append(c.freeSlots, l)
}

// EvalOnce is [Server.Eval] for a script that must not run twice: an attempt after a lost
// reply gets the first one's result. If EvalOnce gives up after a lost reply, the error
// is also an [ErrUncertain].
func (c *Server) EvalOnce(ctx context.Context, s OnceScript, keys []string, args ...any) *goredis.Cmd {
	cmd, _ := c.EvalOnceReportingLoss(ctx, s, keys, args)
	return cmd
}

// EvalOnceReportingLoss is [Server.EvalOnce], and also reports whether a reply was lost.
// In that case the script has run twice if Redis lost its data in between.
func (c *Server) EvalOnceReportingLoss(ctx context.Context, s OnceScript, keys []string, args []any) (_ *goredis.Cmd, uncertain bool) {
	l := c.takeSlot()
	defer c.freeSlot(l)
	l.sequence++
	memory := 2*c.Patience + time.Minute
	keys = append(slices.Clip(keys), l.key)
	args = append(slices.Clip(args), l.sequence, memory.Milliseconds(), false)

	began := time.Now()
	reply, err := Fetch(ctx, c, func(ctx context.Context) (any, error) {
		if uncertain && time.Since(began) > memory-c.Patience {
			return nil, fmt.Errorf("%w: the process was held up for too long to try again", ErrUnavailable)
		}
		args[len(args)-1] = uncertain
		cmd, lost := c.SendScript(ctx, s.script, keys, args)
		uncertain = uncertain || lost
		return cmd.Result()
	})
	if uncertain && err != nil && !errors.Is(err, goredis.Nil) {
		err = fmt.Errorf("%w (%w)", err, ErrUncertain)
	}
	return goredis.NewCmdResult(reply, err), uncertain
}

// An OpsScript is one Lua file with all of a system's operations, chosen by ARGV[1].
type OpsScript struct {
	Repeatable Script // for the operations that are safe to repeat
	once       OnceScript
}

// NewOpsScript returns the OpsScript of a Lua file.
func NewOpsScript(lua string) OpsScript { return OpsScript{NewScript(lua), NewOnceScript(lua)} }

// Run runs an operation with [Server.Eval] if it is repeatable, and otherwise with
// [Server.EvalOnce].
func (s OpsScript) Run(ctx context.Context, c *Server, repeatable bool, keys []string, args []any) (OpReply, error) {
	if repeatable {
		return c.Eval(ctx, s.Repeatable, keys, args...).Slice()
	}
	return c.EvalOnce(ctx, s.once, keys, args...).Slice()
}

// An OpReply is the reply to an operation: a status, and then values. A missing value
// reads as empty or 0.
type OpReply []any

// Status returns the first element, such as "ok".
func (v OpReply) Status() string { return v.Text(0) }

// Text returns element i, if it is a string.
func (v OpReply) Text(i int) (text string) {
	if i < len(v) {
		text, _ = v[i].(string)
	}
	return text
}

// Number returns element i, which is an integer or a string of digits.
func (v OpReply) Number(i int) int64 {
	if i < len(v) {
		if n, ok := v[i].(int64); ok {
			return n
		}
	}
	n, _ := strconv.ParseInt(v.Text(i), 10, 64)
	return n
}

// Duration returns element i, which is in milliseconds.
func (v OpReply) Duration(i int) time.Duration { return time.Duration(v.Number(i)) * time.Millisecond }
