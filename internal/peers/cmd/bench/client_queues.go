package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/rlite/priority"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// A queueClient makes one call an item, on a queue and on a priority queue.
type queueClient interface {
	put(item []byte) error
	get() ([]byte, error)
	update(id, amount uint32) error
	next() (priority.Item, error)
}

func (p *party) connectQueues() (queueClient, error) {
	c, err := p.connect()
	switch c := c.(type) {
	case rliteClient:
		q := c.Queue("items")
		if err := q.Create(context.Background(), 0); err != nil && !errors.Is(err, queue.ErrExists) {
			return nil, err
		}
		return rliteQueues{q, c.PriorityQueue("ranks")}, nil
	case redisClient:
		return redisQueues{c.Client}, nil
	}
	return nil, errors.Join(err, fmt.Errorf("no queues on %s", p.endpoint.System))
}

type rliteQueues struct {
	items *queue.Queue
	ranks *priority.Queue
}

func (c rliteQueues) put(item []byte) error        { return c.items.Put(context.Background(), item) }
func (c rliteQueues) get() ([]byte, error)         { return c.items.Get(context.Background()) }
func (c rliteQueues) next() (priority.Item, error) { return c.ranks.TryNext(context.Background()) }

func (c rliteQueues) update(id, amount uint32) error {
	_, err := c.ranks.Update(context.Background(), id, amount)
	return err
}

type redisQueues struct{ *redis.Client }

func (c redisQueues) put(item []byte) error {
	return c.LPush(context.Background(), "items", item).Err()
}

func (c redisQueues) get() ([]byte, error) {
	reply, err := c.BRPop(context.Background(), 0, "items").Result()
	if err != nil {
		return nil, err
	}
	return []byte(reply[1]), nil
}

func (c redisQueues) update(id, amount uint32) error {
	return c.ZIncrBy(context.Background(), "ranks", float64(amount), strconv.FormatUint(uint64(id), 10)).Err()
}

func (c redisQueues) next() (priority.Item, error) {
	reply, err := c.ZPopMax(context.Background(), "ranks").Result()
	if err != nil || len(reply) == 0 {
		return priority.Item{}, errors.Join(err, priority.ErrEmpty)
	}
	id, err := strconv.ParseUint(reply[0].Member.(string), 10, 32)
	return priority.Item{ID: uint32(id), Priority: uint32(reply[0].Score)}, err
}
