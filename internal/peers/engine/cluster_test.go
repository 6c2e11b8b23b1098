package engine

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/peers/servers"
	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/servertest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
)

// onCluster returns the conformance.Opener that gives each test a prefix of its own, and
// each handle the URL of the next node. prepare is called with each new prefix.
func onCluster(c *servers.Cluster, prepare func(t *testing.T, prefix string)) conformance.Opener {
	var prefixes, handles atomic.Int64
	return func(t *testing.T) func() *rlite.DB {
		prefix, bodies := fmt.Sprint(t.Name(), prefixes.Add(1)), withFolder(t.TempDir())
		prepare(t, prefix)
		return func() *rlite.DB {
			return openURL(t, c.Nodes[handles.Add(1)%3].URL(), redis.WithPrefix(prefix), bodies)
		}
	}
}

// forgetPublishes waits until no earlier test's message is on its way between two nodes, and
// resets the nodes' counts of messages.
func forgetPublishes(t *testing.T, c *servers.Cluster) {
	ctx, marker := dbtest.Context(t), t.Name()
	var listeners []*goredis.PubSub
	for _, node := range c.Nodes {
		listener := node.Admin.Subscribe(ctx, marker)
		defer listener.Close()
		dbtest.Must(listener.Receive(ctx))
		listeners = append(listeners, listener)
	}
	for _, node := range c.Nodes {
		dbtest.OK(errors.Join(node.Admin.Publish(ctx, marker, "").Err(), node.Admin.ConfigResetStat(ctx).Err()))
	}
	for _, listener := range listeners {
		for range c.Nodes {
			dbtest.Must(listener.ReceiveMessage(ctx))
		}
		dbtest.OK(listener.Unsubscribe(ctx))
		dbtest.Must(listener.Receive(ctx))
	}
}

func TestClusterConformance(t *testing.T) {
	t.Parallel()
	c := servers.RedisCluster(t)
	plain := onCluster(c, func(*testing.T, string) {})
	quiet := onCluster(c, func(t *testing.T, _ string) { forgetPublishes(t, c) })
	withLocks := onCluster(c, func(t *testing.T, prefix string) { endHoldOff(t, c.Nodes[0].URL(), redis.WithPrefix(prefix)) })
	// One after the other, since channels belong to the whole cluster.
	t.Run("PubSub", func(t *testing.T) { conformance.PubSub(t, quiet) })
	t.Run("Durable", func(t *testing.T) { conformance.Durable(t, quiet) })
	t.Run("Jobs", func(t *testing.T) { conformance.Jobs(t, quiet) })
	t.Run("Queue", func(t *testing.T) { conformance.Queue(t, plain) })
	t.Run("Priority", func(t *testing.T) { conformance.Priority(t, plain) })
	t.Run("RPC", func(t *testing.T) { conformance.RPC(t, plain) })
	t.Run("Log", func(t *testing.T) { conformance.Log(t, plain) })
	t.Run("Lock", func(t *testing.T) { conformance.Lock(t, withLocks) })
	t.Run("Alike", func(t *testing.T) { conformance.Alike(t, withLocks) })
	t.Run("Batch", func(t *testing.T) {
		var turn sync.Mutex // its tests use the same channels
		conformance.Batch(t, func(t *testing.T) func() *rlite.DB {
			turn.Lock()
			t.Cleanup(turn.Unlock)
			forgetPublishes(t, c)
			return withLocks(t)
		})
	})
}

func TestClusterUnderLoad(t *testing.T) {
	t.Parallel()
	const key = "{rlite}"
	c, ctx := servers.RedisCluster(t, "--cluster-node-timeout", "2000"), dbtest.Context(t)
	first := c.Owner(key)
	replica := c.AddReplica(c.Other(first))
	own := goredis.NewClusterClient(&goredis.ClusterOptions{Addrs: []string{first.Addr()}})
	defer own.Close()
	byClient := dbtest.Must(redis.OpenClusterClient(ctx, own, loadOptions...))
	defer byClient.Close()
	// This handle knows only of the node that is going to die.
	load := startLoad(t, byClient, openURL(t, c.Other(first).URL(), loadOptions...))

	c.Migrate(key).Finish()
	load.awaitProgress()

	primary := c.Owner(key)
	freeze(t, primary.Admin, replica.Admin)
	primary.Kill()
	load.awaitProgress()
	same(t, c.Owner(key), replica)
	load.finish()
}

func TestClusterKeysAndClients(t *testing.T) {
	t.Parallel()
	c, ctx := servers.RedisCluster(t), dbtest.Context(t)

	t.Run("Prefixes", func(t *testing.T) {
		owners := map[*servers.Node]bool{}
		for prefix, list := range map[string]string{"a": "{a}.a:queue:q", "b": "{b}.b:queue:q", "x:{c}": "x:{c}.x:{c}:queue:q"} {
			q := openURL(t, c.Nodes[0].URL(), redis.WithPrefix(prefix)).Queue("q")
			dbtest.OK(errors.Join(q.Create(ctx, 0), q.Put(ctx, []byte(prefix))))
			same(t, c.Owner(list).Admin.LRange(ctx, list, 0, -1).Val(), []string{prefix})
			owners[c.Owner(list)] = true
		}
		same(t, len(owners), 3)
		if _, err := redis.Open(ctx, c.Nodes[0].URL(), redis.WithPrefix("}")); !strings.Contains(fmt.Sprint(err), "hash tag") {
			t.Errorf("a prefix that cannot be a hash tag gives %v", err)
		}
	})

	t.Run("ShardChannels", func(t *testing.T) {
		theirs := c.Owner("{rlite}").Admin.SSubscribe(ctx, "{rlite}:news")
		defer theirs.Close()
		dbtest.Must(theirs.Receive(ctx))
		dbtest.Must(openURL(t, c.Nodes[0].URL()).SPublish(ctx, "news", []byte("hello")))
		same(t, dbtest.Must(theirs.ReceiveMessage(ctx)).Payload, "hello")
	})

	t.Run("ClientOfOneNode", func(t *testing.T) {
		client := c.Other(c.Owner("{rlite}")).Admin
		db := dbtest.Must(redis.OpenClient(ctx, client))
		wantRoundTrip(t, db)
		dbtest.OK(errors.Join(db.Queue("q").Create(ctx, 0), db.Close(), client.Ping(ctx).Err()))
	})

	t.Run("UserWhoMayNotAskForSlots", func(t *testing.T) {
		for _, node := range c.Nodes {
			dbtest.OK(node.Admin.Do(ctx, "ACL", "SETUSER", "app", "on", ">pw", "+@all", "-@dangerous", "-cluster", "~{acl}*", "&*").Err())
		}
		db := openURL(t, "redis://app:pw@"+c.Other(c.Owner("{acl}")).Addr(), redis.WithPrefix("acl"))
		wantRoundTrip(t, db)
		dbtest.OK(db.Queue("q").Create(ctx, 0))
	})
}

func TestClusterWithTLSAndAPassword(t *testing.T) {
	t.Parallel()
	certFile, keyFile, config := servertest.Certificate(t)
	c := servers.RedisCluster(t, "--tls-cluster", "yes", "--tls-cert-file", certFile, "--tls-key-file", keyFile, "--tls-ca-cert-file", certFile, "--tls-auth-clients", "no")
	ctx, owner := dbtest.Context(t), c.Owner("{rlite}")
	entry := c.Other(owner).TLSAddr
	for _, node := range c.Nodes {
		dbtest.OK(node.Admin.ConfigSet(ctx, "requirepass", "pw").Err())
	}
	own := goredis.NewClusterClient(&goredis.ClusterOptions{Addrs: []string{entry}, TLSConfig: config, Password: "pw"})
	defer own.Close()
	byClient, byURL := dbtest.Must(redis.OpenClusterClient(ctx, own)), openURL(t, "rediss://:pw@"+entry+"?skip_verify=true")
	defer byClient.Close()
	wantRoundTrip(t, byClient)
	wantRoundTrip(t, byURL)
	m := joinJobs(t, byClient)
	publishTo(t, byURL, "c", "job", 1)
	dbtest.OK(delivered(t, m, "job", 1).Ack(ctx))
}

// clusterCommands runs each system's commands on a cluster that evicts, through a node that
// does not have their slot.
func clusterCommands(t *testing.T, binary string) {
	c := servers.RedisCluster(t, "--maxmemory", "1gb", "--maxmemory-policy", "allkeys-lru")
	sh := shell{t, binary, []string{"RLITE_DB=" + c.Other(c.Owner("{rlite}")).URL()}}
	for _, step := range [][2]string{
		{"durable create mailer --channel orders", "evict"}, {"publish orders first", "1\n"}, {"subscribe --durable mailer --count 1", "first\n"},
		{"queue create jobs", ""}, {"queue put jobs item --close", ""}, {"info --json", `"jobs"`}, {"queue get jobs", "item\n"},
		{"priority update ranks 4711 5", ""}, {"priority next ranks", "4711"},
		{"--redis-lease 1s lock run deploy -- echo held", "held\n"}, {"gc", "removed 0"},
	} {
		sh.run(step[0], 0, step[1])
	}
}

func TestHalfMovedSlot(t *testing.T) {
	t.Parallel()
	c, ctx := servers.RedisCluster(t), dbtest.Context(t)
	db, hasty := openURL(t, c.Nodes[0].URL()), openURL(t, c.Nodes[1].URL(), redis.WithPatience(50*time.Millisecond))
	sub, m, q := dbtest.Must(db.Subscribe(ctx, "news")), joinJobs(t, db), db.Queue("q")
	dbtest.OK(sub.SSubscribe(ctx, "shard"))
	publishTo(t, db, "c", "job", 1)
	dbtest.OK(errors.Join(q.Create(ctx, 0), q.Put(ctx, []byte("item"))))

	migration := c.Migrate("{rlite}")
	for more := true; more; more = migration.MoveKeys(4) {
		// Plain pub/sub and reads of one key go on. Whatever needs several keys waits.
		publishTo(t, openURL(t, c.Nodes[2].URL()), "news", "meanwhile", 1)
		wantMessages(t, sub, "meanwhile")
		same(t, dbtest.Must(hasty.NumSub(ctx, "c")), []int{1})
		wraps(t, failure(hasty.Publish(ctx, "c", nil)), redis.ErrUnavailable)
		wraps(t, failure(hasty.Queue("q").TryGet(ctx)), redis.ErrUnavailable)
		wraps(t, failure(hasty.Queues(ctx)), redis.ErrUnavailable)
		short, cancel := context.WithTimeout(ctx, 20*time.Millisecond)
		wraps(t, failure(m.Receive(short)), context.DeadlineExceeded)
		cancel()
	}
	item := inBackground(func() ([]byte, error) { return q.Get(ctx) })
	migration.Finish()
	same(t, string(dbtest.Must(item())), "item")
	dbtest.OK(delivered(t, m, "job", 1).Ack(ctx))
	noDelivery(t, m)
	awaitConnectedMember(t, c.Owner("{rlite}").Admin)

	// The subscriber follows the slot, so that publishes count it.
	wantMessages(t, sub, "gap")
	testproc.Eventually(t, "it is counted", func() bool { return dbtest.Must(db.NumSub(ctx, "news"))[0] == 1 })
	publishTo(t, db, "news", "after", 1)
	same(t, dbtest.Must(db.SPublish(ctx, "shard", []byte("sharded"))), 1)
	wantMessages(t, sub, "after", "sharded")
}
