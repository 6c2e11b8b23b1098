package servers

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/testkit/testproc"
)

const clusterSlots = 16384

// A Cluster is a Redis Cluster of three primaries on loopback, which lasts as long as a
// test. Its methods fail that test, so call them from its goroutine.
type Cluster struct {
	Nodes []*Node // the first three start as the primaries

	t    testing.TB
	args []string
}

// A Node is a server in a Cluster.
type Node struct {
	*Server
	Admin *goredis.Client
	ID    string
	// TLSAddr is the node's address for TLS, if the cluster's arguments include --tls-cluster.
	TLSAddr string

	busPort string
}

// RedisCluster starts a cluster whose nodes have further arguments, and returns once it
// serves every slot.
func RedisCluster(t testing.TB, args ...string) *Cluster {
	t.Helper()
	c := &Cluster{t: t, args: args}
	for i := range 3 {
		c.do(c.addNode(), "cluster", "addslotsrange", i*clusterSlots/3, (i+1)*clusterSlots/3-1)
		c.do(c.Nodes[i], "cluster", "set-config-epoch", i+1)
	}
	for _, node := range c.Nodes {
		c.introduce(node)
	}
	c.await("the cluster is up", func(n *Node) bool {
		return strings.Contains(n.Admin.ClusterInfo(t.Context()).Val(), "cluster_state:ok")
	})
	return c
}

func (c *Cluster) addNode() *Node {
	c.t.Helper()
	node := &Node{}
	server, err := startRedis(func() (RedisConfig, error) {
		var err error
		node.busPort, err = new(Server).useFreePort("")
		args := append([]string{
			"--cluster-enabled", "yes", "--cluster-port", node.busPort, "--repl-diskless-sync-delay", "0",
			"--cluster-replica-validity-factor", "0", "--cluster-allow-replica-migration", "no",
		}, c.args...)
		if err == nil && slices.Contains(args, "--tls-cluster") {
			var port string
			port, err = new(Server).useFreePort("")
			node.TLSAddr, args = net.JoinHostPort(loopback, port), append(args, "--tls-port", port)
		}
		return RedisConfig{TCP: true, Args: args}, err
	})
	node.Server = forTest(c.t, server, err)
	node.Admin = goredis.NewClient(&goredis.Options{Addr: node.Addr()})
	c.t.Cleanup(func() { _ = node.Admin.Close() })
	node.ID = fmt.Sprint(c.do(node, "cluster", "myid"))
	c.Nodes = append(c.Nodes, node)
	return node
}

// introduce has every other node meet node.
func (c *Cluster) introduce(node *Node) {
	c.t.Helper()
	_, port, _ := net.SplitHostPort(cmp.Or(node.TLSAddr, node.Addr()))
	for _, other := range c.running() {
		if other != node {
			c.do(other, "cluster", "meet", loopback, port, node.busPort)
		}
	}
}

func (c *Cluster) running() (nodes []*Node) {
	for _, node := range c.Nodes {
		if node.PID() != 0 {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

func (c *Cluster) do(node *Node, command ...any) any {
	c.t.Helper()
	reply, err := node.Admin.Do(context.Background(), command...).Result()
	if err != nil {
		c.t.Fatalf("%.60v on %s: %v", command, node.Addr(), err)
	}
	return reply
}

// await waits until a condition has held on each running node.
func (c *Cluster) await(what string, holds func(*Node) bool) {
	c.t.Helper()
	for _, node := range c.running() {
		testproc.Eventually(c.t, what, func() bool { return holds(node) })
	}
}

// AddReplica adds a node, and returns once it has a copy of primary and all nodes know that.
func (c *Cluster) AddReplica(primary *Node) *Node {
	c.t.Helper()
	ctx, replica := c.t.Context(), c.addNode()
	c.introduce(replica)
	testproc.Eventually(c.t, "the replica knows its primary", func() bool { return replica.Admin.ClusterReplicate(ctx, primary.ID).Err() == nil })
	c.await("every node knows the replica", func(n *Node) bool {
		return strings.Contains(fmt.Sprint(n.Admin.Do(ctx, "CLUSTER", "REPLICAS", primary.ID).Val()), replica.ID)
	})
	testproc.Eventually(c.t, "the replica is linked", func() bool {
		return strings.Contains(replica.Admin.Info(ctx, "replication").Val(), "master_link_status:up")
	})
	return replica
}

// Owner returns the running node that serves the slot of a key, or nil if there is none.
func (c *Cluster) Owner(key string) *Node {
	for _, node := range c.running() {
		err := node.Admin.Exists(c.t.Context(), key).Err()
		if err == nil || goredis.HasErrorPrefix(err, "ASK ") {
			return node
		}
	}
	return nil
}

// Other returns one of the first three nodes that is not node.
func (c *Cluster) Other(node *Node) *Node {
	if node == c.Nodes[0] {
		return c.Nodes[1]
	}
	return c.Nodes[0]
}

// A Migration is the move of one slot, in the steps that redis-cli takes to reshard.
type Migration struct {
	cluster  *Cluster
	slot     any
	from, to *Node
}

// Migrate begins to move the slot of a key to another primary.
func (c *Cluster) Migrate(key string) Migration {
	c.t.Helper()
	from := c.Owner(key)
	m := Migration{c, c.do(from, "cluster", "keyslot", key), from, c.Other(from)}
	c.do(m.to, "cluster", "setslot", m.slot, "importing", from.ID)
	c.do(from, "cluster", "setslot", m.slot, "migrating", m.to.ID)
	return m
}

// MoveKeys moves up to n keys, and reports whether there were any.
func (m Migration) MoveKeys(n int) bool {
	m.cluster.t.Helper()
	keys, _ := m.cluster.do(m.from, "cluster", "getkeysinslot", m.slot, n).([]any)
	if len(keys) > 0 {
		_, port, _ := net.SplitHostPort(m.to.Addr())
		m.cluster.do(m.from, append([]any{"migrate", loopback, port, "", 0, 30_000, "keys"}, keys...)...)
	}
	return len(keys) > 0
}

// Finish moves the remaining keys one by one, and hands the slot over.
func (m Migration) Finish() {
	m.cluster.t.Helper()
	for more := true; more; {
		more = m.MoveKeys(1)
	}
	for _, node := range []*Node{m.to, m.from} {
		m.cluster.do(node, "cluster", "setslot", m.slot, "node", m.to.ID)
	}
	// The next migration needs a greater epoch than this one's.
	ctx := m.cluster.t.Context()
	slot, _ := m.slot.(int64)
	m.cluster.await("every node knows the slot's owner", func(n *Node) bool {
		for _, r := range n.Admin.ClusterSlots(ctx).Val() { //nolint:staticcheck // its successor needs Redis 7
			if int64(r.Start) <= slot && slot <= int64(r.End) {
				return r.Nodes[0].ID == m.to.ID
			}
		}
		return false
	})
}
