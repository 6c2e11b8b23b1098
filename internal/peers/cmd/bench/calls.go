package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/rlitego/rlite-go/rlite/rpc"
)

func init() {
	addRows(70, row{
		name: "call", title: "A call's round trip",
		metrics:    []metric{medianTime, p99Time, p999Time, checkpoints},
		contenders: on(timedSteps(caller, &callee), sysRlite, sysNATS),
		targets:    []target{lead("speed against NATS request/reply", medianTime, sysRlite, []string{sysNATS}, 3, 20)},
	}, row{
		name: "lock", title: "Uncontended acquire and release",
		metrics:    []metric{meanTime, medianTime, p99Time, checkpoints},
		contenders: on(timedSteps(locker, nil), sysRlite, sysRedis),
		targets:    []target{lead("speed against Redis SET NX and DEL", meanTime, sysRlite, []string{sysRedis}, 5, 0)},
	})
}

// meanTime includes the checkpoints that a median hides.
var meanTime = metric{name: "mean", unit: "µs"}

// timedSteps is the job of a party that calls timeSteps, and perhaps of its partner.
// Both are given the number of steps.
func timedSteps(timed role[int], partner *role[int]) func(*trial) (figures, error) {
	return func(t *trial) (figures, error) {
		count := warmTrips + t.paced(20, 10_000_000)
		parties := []*process{timed.start(t, count)}
		if partner != nil {
			parties = append(parties, partner.start(t, count))
		}
		t.await(parties...)
		withCheckpoints := t.countCheckpoints()
		t.release(parties...)
		f := t.collect(parties...)[0]
		if t.err() != nil {
			return nil, t.err()
		}
		t.took(f["seconds"])
		return withCheckpoints(f), nil
	}
}

// timeSteps times each step but the first warmTrips.
func (p *party) timeSteps(count int, step func(i int) error) (figures, error) {
	if err := p.ready(); err != nil {
		return nil, err
	}
	micros, total, origin := make([]float64, 0, count), 0.0, time.Now()
	for i := range count {
		start := time.Since(origin)
		if err := step(i); err != nil {
			return nil, err
		}
		if took := microseconds(time.Since(origin) - start); i >= warmTrips {
			micros, total = append(micros, took), total+took
		}
	}
	f := percentiles(micros)
	f[meanTime.name], f["seconds"] = total/float64(len(micros)), total/1e6
	return f, nil
}

const callSubject = "echo"

var caller = newRole("caller", func(p *party, count int) (figures, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	var call func([]byte) ([]byte, error)
	switch c := c.(type) {
	case rliteClient:
		endpoint := c.Endpoint(callSubject)
		call = func(payload []byte) ([]byte, error) { return endpoint.Call(context.Background(), payload) }
	case natsClient:
		call = func(payload []byte) ([]byte, error) {
			msg, err := c.conn.Request(callSubject, payload, time.Minute)
			if err != nil {
				return nil, err
			}
			return msg.Data, nil
		}
	}
	v, payload := newVerifier(1, count, smallSize), newPayload(0, smallSize)
	return p.timeSteps(count, func(i int) error {
		setSeq(payload, i)
		response, err := call(payload)
		if err == nil {
			_, err = v.take(readHeader(response))
		}
		return err
	})
})

var callee = newRole("callee", func(p *party, count int) (figures, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	ctx, finish := context.WithCancel(context.Background())
	defer finish()
	served := func() {
		if count--; count == 0 {
			finish()
		}
	}
	serve := func() error {
		<-ctx.Done()
		return nil
	}
	switch c := c.(type) {
	case rliteClient:
		serve = func() error {
			return c.Endpoint(callSubject).Serve(ctx, func(_ context.Context, request rpc.Content) (rpc.Message, error) {
				served()
				return rpc.Message{Payload: request.Payload}, nil
			})
		}
	case natsClient:
		_, err = c.conn.QueueSubscribe(callSubject, "workers", func(msg *nats.Msg) {
			_ = msg.Respond(msg.Data) // the caller notices a missing response
			served()
		})
		err = errors.Join(err, c.flush())
	}
	if err == nil {
		err = p.ready()
	}
	if err != nil {
		return nil, err
	}
	return nil, serve()
})

var locker = newRole("locker", func(p *party, count int) (figures, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	ctx := context.Background()
	if c, ok := c.(rliteClient); ok {
		mutex := c.Mutex("lock")
		return p.timeSteps(count, func(int) error {
			held, err := mutex.Acquire(ctx)
			if err != nil {
				return err
			}
			return held.Release(ctx)
		})
	}
	redis := c.(redisClient)
	return p.timeSteps(count, func(int) error {
		if set, err := redis.SetNX(ctx, "lock", "holder", time.Minute).Result(); !set {
			return errors.Join(errors.New("SET NX did not take the lock"), err)
		}
		if n, err := redis.Del(ctx, "lock").Result(); n != 1 {
			return errors.Join(fmt.Errorf("DEL removed %d keys", n), err)
		}
		return nil
	})
})
