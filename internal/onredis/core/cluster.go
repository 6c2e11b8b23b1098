package core

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	goredis "github.com/redis/go-redis/v9"
)

// In a Redis Cluster all of a DB's keys have one hash tag, so they are in one slot, and the
// node that serves the slot is the DB's server. Every command goes there, PUBLISH and
// SUBSCRIBE included, through an ordinary client whose dialer follows the slot. To the
// systems, a failover or a move of the slot is then an outage.

// A cluster keeps track of the node that serves a DB's slot.
type cluster struct {
	nodes *nodes
	own   *goredis.ClusterClient // if not nil, the caller's client, which finds the node

	// absentKeys are two keys of the slot that never exist. While a slot is being moved, its
	// keys are split between two nodes, and both refuse a command with several keys if one is
	// missing. Every script names these keys, so none runs on a part of its data.
	absentKeys  [2]string
	mayReadKeys bool // the user's ACL covers absentKeys

	owner atomic.Pointer[endpoint]
	moved *atomic.Bool // set when owner changes to another node

	lifetime  context.Context
	searching sync.Mutex // held by the one search that runs in the background
}

// An endpoint is a node, and the way to reach it.
type endpoint struct {
	addr string
	dial func(ctx context.Context, network, addr string) (net.Conn, error)
}

// TagPrefix returns a key prefix as it is used in a cluster: in braces, unless it has a
// hash tag already.
func TagPrefix(prefix string) string {
	if hasTag(prefix) {
		return prefix
	}
	return "{" + prefix + "}"
}

func hasTag(key string) bool {
	_, rest, _ := strings.Cut(key, "{")
	return strings.Index(rest, "}") > 0
}

// joinCluster tags the prefixes, and replaces Client, which is to some node, with one that
// follows their slot.
func (c *Server) joinCluster(ctx context.Context, own *goredis.ClusterClient) error {
	tagged := TagPrefix(c.Prefix)
	if !hasTag(tagged) {
		return fmt.Errorf("in a Redis Cluster the prefix %q cannot be a hash tag, since it starts with a closing brace", c.Prefix)
	}
	c.Prefix, c.QueuePrefix = tagged, tagged+"."+c.QueuePrefix
	seed := c.Client.Options()
	cl := &cluster{nodes: newNodes(seed), own: own, moved: &c.role.moved, absentKeys: [2]string{c.Key("absent", "1"), c.Key("absent", "2")}, lifetime: c.CleanupCtx}
	cl.owner.Store(&endpoint{seed.Addr, seed.Dialer})

	options := derivedOptions(seed)
	options.Dialer = cl.dial
	client := goredis.NewClient(options)
	client.AddHook(askFollower{cl.nodes})
	closeSeed := c.disconnect
	c.cluster, c.Client = cl, client
	disconnect := sync.OnceValue(func() error {
		err := errors.Join(closeSeed(), client.Close(), cl.nodes.close())
		cl.searching.Lock() // for good: a search has ended, and no other starts
		return err
	})
	c.disconnect = disconnect
	context.AfterFunc(c.CleanupCtx, func() { _ = disconnect() })

	// A user who may not ask for the slots is still redirected.
	if err := cl.search(ctx); err != nil && !goredis.IsPermissionError(err) {
		return CommandError(err)
	}
	return c.Retry(ctx, func(ctx context.Context) error {
		err := client.Exists(ctx, cl.absentKeys[0]).Err()
		if cl.mayReadKeys = !goredis.IsPermissionError(err); cl.mayReadKeys {
			return err
		}
		return nil
	})
}

// OnCluster reports whether the server is a node of a Redis Cluster.
func (c *Server) OnCluster() bool { return c.cluster != nil }

// ShardPrefix returns what the server's name of a shard channel starts with. In a cluster a
// shard channel belongs to a slot, as a key does, so it needs the DB's hash tag.
func (c *Server) ShardPrefix() string {
	if c.cluster == nil {
		return ""
	}
	return c.Key("")
}

// CheckAllKeysHere fails as in an outage unless the server has all of the DB's keys. Call
// it after a command such as SCAN, which names no key and so is never redirected.
func (c *Server) CheckAllKeysHere(ctx context.Context) error {
	if c.cluster == nil || !c.cluster.mayReadKeys {
		return nil
	}
	return c.Client.Exists(ctx, c.cluster.absentKeys[:]...).Err()
}

// redirection returns the address in an error of a kind, which is MOVED or ASK. from is
// the node that replied, whose host is meant if the address has none.
func redirection(err error, kind, from string) (addr string, ok bool) {
	reply, ok := errors.AsType[goredis.Error](err)
	if !ok {
		return "", false
	}
	words := strings.Fields(reply.Error())
	if len(words) != 3 || words[0] != kind {
		return "", false
	}
	return completeAddr(words[2], from), true
}

// IsMigrating reports whether err means that the slot is on its way to another node.
func IsMigrating(err error) bool {
	return goredis.HasErrorPrefix(err, "ASK ") || goredis.HasErrorPrefix(err, "TRYAGAIN ")
}

// noteFailure looks for the slot's node after a failure. It reports whether the failure was
// only that of a migration, during which the node stays the same.
func (cl *cluster) noteFailure(err error) (migrating bool) {
	if IsMigrating(err) {
		return true
	}
	owner := cl.owner.Load()
	if addr, moved := redirection(err, "MOVED", owner.addr); moved && cl.own == nil {
		cl.nodes.remember(addr)
		cl.setOwner(endpoint{addr, owner.dial})
	} else if cl.searching.TryLock() {
		go func() {
			defer cl.searching.Unlock()
			_ = cl.search(cl.lifetime) // the next failure starts another
		}()
	}
	return false
}

func (cl *cluster) setOwner(node endpoint) {
	if cl.owner.Swap(&node).addr != node.addr {
		cl.moved.Store(true)
	}
}

// search asks the cluster which node serves the slot.
func (cl *cluster) search(ctx context.Context) error {
	if cl.own == nil {
		addr, err := cl.nodes.findOwner(ctx, cl.absentKeys[0])
		if err == nil {
			cl.setOwner(endpoint{addr, cl.owner.Load().dial})
		}
		return err
	}
	// This is the one call that makes the client read the slots again and waits for that.
	_ = cl.own.ForEachMaster(ctx, func(context.Context, *goredis.Client) error { return nil })
	node, err := cl.own.MasterForKey(ctx, cl.absentKeys[0])
	if err == nil {
		cl.setOwner(endpoint{node.Options().Addr, node.Options().Dialer})
	}
	return err
}

// dial connects to the slot's node, whatever address go-redis asks for.
func (cl *cluster) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	owner := cl.owner.Load()
	conn, err := owner.dial(ctx, networkOf(owner.addr), owner.addr)
	if err != nil {
		return nil, err
	}
	return &nodeConn{conn, cl, owner.addr}, nil
}

// A nodeConn is a connection to the node that served the slot when it was dialled.
type nodeConn struct {
	net.Conn
	cluster *cluster
	addr    string
}

var errSlotMoved = errors.New("the slot has moved to another node")

// SyscallConn is how go-redis tests a connection that it takes from its pool. Failing here
// retires the connections to a former owner, and interrupts no command.
func (c *nodeConn) SyscallConn() (syscall.RawConn, error) {
	if c.cluster.owner.Load().addr != c.addr {
		return nil, errSlotMoved
	}
	if conn, ok := c.Conn.(syscall.Conn); ok {
		return conn.SyscallConn()
	}
	return noRawConn{}, nil
}

// A noRawConn passes go-redis's test for a connection that has no descriptor, as with TLS.
type noRawConn struct{}

func (noRawConn) Control(func(uintptr)) error    { return nil }
func (noRawConn) Read(func(uintptr) bool) error  { return nil }
func (noRawConn) Write(func(uintptr) bool) error { return nil }
