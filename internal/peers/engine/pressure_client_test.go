package engine

import (
	"context"
	"errors"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// A pressure is another client of the pressure protocol on one queue. It shares no
// code with the engine: it sends plain commands, and blocks while it holds a role.
type pressure struct {
	ctx  context.Context
	r    *goredis.Client
	list string
}

// pressureClient returns a pressure client on the queue "q".
func (s *fixture) pressureClient() pressure {
	return pressure{dbtest.Context(s.t), s.admin, "__pressure__:q"}
}

func (p pressure) has(suffix string) bool {
	return dbtest.Must(p.r.Exists(p.ctx, p.list+suffix).Result()) == 1
}
func (p pressure) length(suffix string) int64 {
	return dbtest.Must(p.r.LLen(p.ctx, p.list+suffix).Result())
}
func (p pressure) push(suffix string) { dbtest.OK(p.r.LPush(p.ctx, p.list+suffix, 1).Err()) }
func (p pressure) pop(suffix string)  { dbtest.OK(p.r.BRPop(p.ctx, 0, p.list+suffix).Err()) }

func (p pressure) del(suffixes ...string) {
	for _, suffix := range suffixes {
		dbtest.OK(p.r.Del(p.ctx, p.list+suffix).Err())
	}
}

func (p pressure) notFull() {
	dbtest.Must(p.r.TxPipelined(p.ctx, func(tx goredis.Pipeliner) error {
		tx.LPush(p.ctx, p.list+":not_full", 1)
		return tx.LTrim(p.ctx, p.list+":not_full", 0, 0).Err()
	}))
}

func (p pressure) count(verb, item string) {
	dbtest.OK(p.r.Incr(p.ctx, p.list+":stats:"+verb+"_messages").Err())
	dbtest.OK(p.r.IncrBy(p.ctx, p.list+":stats:"+verb+"_bytes", int64(len(item))).Err())
}

// as runs an operation in a role.
func (p pressure) as(role string, operation func() error) error {
	if !p.has(":bound") {
		return queue.ErrNotFound
	}
	p.pop(role + "_free")
	defer p.push(role + "_free")
	dbtest.OK(p.r.Set(p.ctx, p.list+role, "foreign", 0).Err())
	return operation()
}

func (p pressure) create(bound int) error {
	if !dbtest.Must(p.r.SetNX(p.ctx, p.list+":bound", bound, 0).Result()) {
		return queue.ErrExists
	}
	p.push(":producer_free")
	p.push(":consumer_free")
	p.push(":not_full")
	return nil
}

func (p pressure) put(item string) error {
	return p.as(":producer", func() error {
		if p.has(":closed") {
			return queue.ErrClosed
		}
		p.pop(":not_full")
		length := dbtest.Must(p.r.LPush(p.ctx, p.list, item).Result())
		p.count("produced", item)
		bound, err := p.r.Get(p.ctx, p.list+":bound").Int64()
		if errors.Is(err, goredis.Nil) {
			return queue.ErrNotFound
		} else if bound == 0 || length < bound {
			p.notFull()
		}
		return err
	})
}

func (p pressure) get() (item string, err error) {
	err = p.as(":consumer", func() error {
		if p.has(":closed") && !p.has("") {
			return queue.ErrClosed
		}
		popped := dbtest.Must(p.r.BRPop(p.ctx, 0, p.list, p.list+":closed").Result())
		if popped[0] != p.list {
			return queue.ErrClosed
		}
		item = popped[1]
		p.notFull()
		p.count("consumed", item)
		return nil
	})
	return item, err
}

func (p pressure) close() error {
	return p.as(":producer", func() error {
		if p.has(":closed") {
			return queue.ErrClosed
		}
		return p.r.LPush(p.ctx, p.list+":closed", 1, 1).Err()
	})
}

func (p pressure) delete() {
	p.del(":bound")
	p.push(":not_full")
	dbtest.OK(p.r.LPush(p.ctx, p.list+":closed", 1, 1).Err())
	for _, role := range []string{":producer", ":consumer"} {
		p.pop(role + "_free")
		p.del(role+"_free", role)
	}
	p.del(":not_full", ":closed", ":stats:produced_messages", ":stats:produced_bytes", ":stats:consumed_messages", ":stats:consumed_bytes", "")
}
