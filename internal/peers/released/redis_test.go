package released_test

import (
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/peers/servers"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite/redis"
)

// A redisUser runs one version of the command on a Redis server.
type redisUser struct {
	t           *testing.T
	binary, url string
}

func (u redisUser) run(line string, status int, want string) {
	u.t.Helper()
	run(u.t, u.binary, u.url, status, want, strings.Fields(line)...)
}

func (u redisUser) start(line string, more ...string) *testproc.Child {
	return testproc.Launch(u.t, exec.Command(u.binary, append(strings.Fields("--db "+u.url+" "+line), more...)...))
}

// During a rolling upgrade, processes of both versions share a server.
func TestRollingUpgradeOnRedis(t *testing.T) {
	for name, binaries := range map[string][2]string{"ReleaseFirst": {release.Command, command}, "ReleaseSecond": {command, release.Command}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, ctx := servers.Redis(t, servers.RedisConfig{}), dbtest.Context(t)
			admin := goredis.NewClient(&goredis.Options{Network: server.Network(), Addr: server.Addr()})
			defer admin.Close()
			a, b := redisUser{t, binaries[0], server.URL()}, redisUser{t, binaries[1], server.URL()}

			subscriber := a.start("subscribe news --count 1")
			testproc.Eventually(t, "it has subscribed", func() bool { return admin.PubSubNumSub(ctx, "news").Val()["news"] == 1 })
			b.run("publish news hello", 0, "1\n")
			subscriber.Expect("hello")

			// The other version goes on enforcing leases while this member idles past its own.
			a.run("durable create mailer --channel orders", 0, "")
			member := a.start("--redis-patience 3s subscribe --durable mailer --count 2")
			b.run("publish orders first", 0, "1\n")
			member.Expect("first")
			b.run("subscribe --durable mailer --timeout 1500ms", 3, "timed out")
			b.run("publish orders second", 0, "1\n")
			member.Expect("second")
			member.Finish()
			a.run("publish orders third", 0, "1\n")
			b.run("subscribe --durable mailer --count 1", 0, "third\n")

			a.run("queue create jobs --bound 1", 0, "")
			consumer := a.start("queue get jobs")
			b.run("queue put jobs one", 0, "")
			b.run("queue put jobs two --close", 0, "")
			consumer.Expect("one")
			consumer.Expect("two")
			consumer.Finish()

			a.run("priority update ranks 7 5", 0, "")
			b.run("priority update ranks 8 6", 0, "")
			a.run("priority next ranks", 0, "8")
			b.run("priority next ranks", 0, "7")

			worker := a.start("rpc serve upper -- tr a-z A-Z")
			b.run("rpc call upper hello", 0, "HELLO")
			dbtest.OK(worker.Cmd.Process.Signal(syscall.SIGTERM))
			worker.Finish()

			a.run("--redis-lease 1s lock run first -- true", 0, "") // waits out a short hold-off
			opens := admin.HGet(ctx, "rlite:lock:server", "opens").Val()
			holder := a.start("lock run deploy -- sh -c", "echo held; read line")
			holder.Expect("held")
			b.run("lock run deploy --no-wait -- true", 3, "")
			waiter := b.start("lock run deploy -- echo next")
			holder.Say("done")
			waiter.Expect("next")
			if now := admin.HGet(ctx, "rlite:lock:server", "opens").Val(); now != opens {
				t.Errorf("one version began a hold-off because of the other: it ends at %s, not %s", now, opens)
			}
		})
	}
}

// The release knows no logs, headers or keys, and must work beside a process that uses them.
func TestReleaseBesideLaterFeaturesOnRedis(t *testing.T) {
	t.Parallel()
	server, ctx := servers.Redis(t, servers.RedisConfig{}), dbtest.Context(t)
	old, db := redisUser{t, release.Command, server.URL()}, dbtest.Must(redis.Open(ctx, server.URL()))
	defer db.Close()
	old.run("durable create mailer --channel orders", 0, "")
	dbtest.OK(db.Log("audit").Create(ctx, pubsub.LogConfig{Channels: []string{"orders"}}))
	dbtest.Must(db.PublishBatch(ctx, []pubsub.Publication{
		{Channel: "orders", Payload: []byte("first"), Key: "k", Headers: map[string]string{"trace": "1"}},
		{Channel: "orders", Payload: []byte("second"), Key: "k"},
	}))
	old.run("info --json", 0, `"mailer"`)

	// The release acknowledges the message behind which another with the same key waits.
	member := dbtest.Must(db.Durable("mailer").Join(ctx))
	dbtest.OK(dbtest.Must(member.Receive(ctx)).Nak(ctx))
	old.run("subscribe --durable mailer --count 1", 0, "first\n")
	old.run("publish orders third", 0, "1\n")
	var got []string
	for range 2 {
		d := dbtest.Must(member.Receive(ctx))
		got = append(got, string(d.Payload))
		dbtest.OK(d.Ack(ctx))
	}
	if slices.Sort(got); !slices.Equal(got, []string{"second", "third"}) {
		t.Errorf("the member got %q", got)
	}
}
