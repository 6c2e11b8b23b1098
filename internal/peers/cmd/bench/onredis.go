package main

import (
	"context"

	"github.com/rlitego/rlite-go/rlite/redis"
)

func init() {
	bare := []string{sysRedis}
	addRows(90, row{
		name: "on-redis", title: "One publisher to one subscriber, on Redis",
		metrics:    []metric{messageRate},
		contenders: on(flow{}.run, sysRliteOnRedis, sysRedis),
		targets:    []target{lead("rate against bare go-redis", messageRate, sysRliteOnRedis, bare, 0.9, 0)},
	}, row{
		name: "on-redis-round-trip", title: "Round trip, on Redis",
		metrics:    []metric{medianTime, p99Time},
		contenders: on(roundTrips(0), sysRliteOnRedis, sysRedis),
		targets:    []target{lead("speed against bare go-redis", medianTime, sysRliteOnRedis, bare, 0.9, 0)},
	})
}

func connectRliteOnRedis(e endpoint) (client, error) {
	db, err := redis.Open(context.Background(), "unix://"+e.Address)
	return rliteClient{DB: db}, err
}
