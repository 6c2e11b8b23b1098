package protocol

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/rlite"
)

func TestGoRedis(t *testing.T) {
	for name, options := range map[string]func(*testing.T, *rlite.DB) *redis.Options{
		"socket": func(t *testing.T, db *rlite.DB) *redis.Options {
			return &redis.Options{Addr: serve(t, db.Path(), "").addr}
		},
		"socket with password": func(t *testing.T, db *rlite.DB) *redis.Options {
			return &redis.Options{Addr: serve(t, db.Path(), "secret").addr, Password: "secret", DB: 3, ClientName: "test"}
		},
		"dialer": func(_ *testing.T, db *rlite.DB) *redis.Options {
			return &redis.Options{Dialer: db.Dial}
		},
		"dialer in RESP2": func(_ *testing.T, db *rlite.DB) *redis.Options {
			return &redis.Options{Dialer: db.Dial, Protocol: 2}
		},
	} {
		t.Run(name, func(t *testing.T) {
			db := open(t, tempDB(t))
			client := redis.NewClient(options(t, db))
			defer client.Close()
			useGoRedis(t, db, client)
		})
	}
}

func useGoRedis(t *testing.T, db *rlite.DB, client *redis.Client) {
	ctx := testContext(t)
	sub := client.Subscribe(ctx, "news")
	defer sub.Close()
	expect := func(want any) {
		t.Helper()
		if got, err := sub.ReceiveTimeout(ctx, waitLimit); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("received %v, %v; want %v", got, err, want)
		}
	}
	expect(&redis.Subscription{Kind: "subscribe", Channel: "news", Count: 1})
	must(t, sub.PSubscribe(ctx, "user.*"))
	expect(&redis.Subscription{Kind: "psubscribe", Channel: "user.*", Count: 2})
	must(t, sub.Ping(ctx, "there?"))
	expect(&redis.Pong{Payload: "there?"})

	answerOnce(t, db)
	if n, err := client.Publish(ctx, "ask", "").Result(); n != 1 || err != nil {
		t.Fatalf("Publish = %d, %v", n, err)
	}
	expect(&redis.Message{Channel: "news", Payload: "from the file"})

	// go-redis writes a whole pipeline before it reads any reply.
	const many = 20000
	for _, pipe := range []redis.Pipeliner{client.Pipeline(), client.TxPipeline()} {
		for i := range many {
			pipe.Publish(ctx, "user.1", i)
		}
		results, err := pipe.Exec(ctx)
		must(t, err)
		for i, result := range results {
			if n := result.(*redis.IntCmd).Val(); n != 1 {
				t.Fatalf("publish %d reached %d", i, n)
			}
			expect(&redis.Message{Pattern: "user.*", Channel: "user.1", Payload: fmt.Sprint(i)})
		}
	}

	if got, err := client.PubSubNumSub(ctx, "news", "none").Result(); err != nil || !reflect.DeepEqual(got, map[string]int64{"news": 1, "none": 0}) {
		t.Errorf("PubSubNumSub = %v, %v", got, err)
	}
	if got, err := client.ClientList(ctx).Result(); err != nil || !strings.Contains(got, "sub=1 psub=1") {
		t.Errorf("ClientList = %q, %v", got, err)
	}
	if got, err := client.Command(ctx).Result(); err != nil || got["publish"].Arity != 3 {
		t.Errorf("Command = %v, %v", got, err)
	}
	if err := client.Get(ctx, "key").Err(); !redis.HasErrorPrefix(err, "unknown command 'get'") {
		t.Errorf("Get: %v", err)
	}
	must(t, sub.Unsubscribe(ctx))
	expect(&redis.Subscription{Kind: "unsubscribe", Channel: "news", Count: 1})
}
