package engine

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/peers/child"
	"github.com/rlitego/rlite-go/internal/peers/servers"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite/redis"
)

// freePort returns a loopback port that is free just now.
func freePort() string {
	l := dbtest.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer l.Close()
	return portOf(l.Addr().String())
}

func portOf(addr string) string {
	_, port, _ := net.SplitHostPort(addr)
	return port
}

// startSentinel returns the address of a Sentinel that knows the primary's replica.
func startSentinel(t *testing.T, primary *servers.Server) string {
	port, config := freePort(), filepath.Join(t.TempDir(), "sentinel.conf")
	dbtest.OK(os.WriteFile(config, fmt.Appendf(nil, "bind 127.0.0.1\nport %s\nsentinel monitor main 127.0.0.1 %s 1\n"+
		"sentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 3000\n", port, portOf(primary.Addr())), 0o600))
	t.Cleanup(dbtest.Must(child.Start(exec.Command(servers.RedisProgram(), config, "--sentinel"))).Kill)
	sentinel := goredis.NewSentinelClient(&goredis.Options{Addr: "127.0.0.1:" + port})
	defer sentinel.Close()
	testproc.Eventually(t, "Sentinel knows the replica", func() bool { return len(sentinel.Replicas(t.Context(), "main").Val()) == 1 })
	return "127.0.0.1:" + port
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	ctx := dbtest.Context(t)
	primary := servers.Redis(t, servers.RedisConfig{TCP: true, Args: []string{"--repl-diskless-sync-delay", "0"}})
	replica := goredis.NewClient(&goredis.Options{
		Addr: servers.Redis(t, servers.RedisConfig{TCP: true, Args: []string{"--replicaof", "127.0.0.1", portOf(primary.Addr())}}).Addr(),
	})
	defer replica.Close()
	catchUp := func(mark string) {
		direct := goredis.NewClient(&goredis.Options{Addr: primary.Addr()})
		defer direct.Close()
		dbtest.OK(direct.Set(ctx, mark, 1, 0).Err())
		testproc.Eventually(t, "the replica has caught up", func() bool { return replica.Exists(ctx, mark).Val() == 1 })
	}
	catchUp("started")
	client := goredis.NewFailoverClient(&goredis.FailoverOptions{MasterName: "main", SentinelAddrs: []string{startSentinel(t, primary)}})
	defer client.Close()
	db := dbtest.Must(redis.OpenClient(ctx, client, redis.WithPatience(time.Hour)))
	defer db.Close()

	sub, m := dbtest.Must(db.Subscribe(ctx, "c")), joinJobs(t, db)
	publishTo(t, db, "c", "held", 2)
	publishTo(t, db, "c", "waiting", 2)
	held := delivered(t, m, "held", 1)
	wantMessages(t, sub, "held", "waiting")
	catchUp("worked")

	primary.Kill()
	dbtest.OK(held.Ack(ctx))
	delivered(t, m, "waiting", 1)
	wantMessages(t, sub, "gap")
	dbtest.Must(db.Publish(ctx, "c", []byte("after")))
	delivered(t, m, "after", 1)
	wantMessages(t, sub, "after")
}
