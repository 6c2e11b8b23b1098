package core

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

// nodeTimeout is how long a search waits for one node before it asks the next.
const nodeTimeout = time.Second

var errNoOwner = fmt.Errorf("%w: no node of the cluster serves the prefix's slot", ErrUnavailable)

// nodes are the known nodes of a cluster, with clients for the rare commands that go to
// another node than the slot's.
type nodes struct {
	seed *goredis.Options

	mu      sync.Mutex                 // guards the fields below
	addrs   []string                   // the seed's is first
	clients map[string]*goredis.Client // by address; nil once closed
}

func newNodes(seed *goredis.Options) *nodes {
	return &nodes{seed: seed, addrs: []string{seed.Addr}, clients: map[string]*goredis.Client{}}
}

func (n *nodes) remember(addr string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !slices.Contains(n.addrs, addr) {
		n.addrs = append(n.addrs, addr)
	}
}

// pipeline returns a new pipeline to a node.
func (n *nodes) pipeline(addr string) (goredis.Pipeliner, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.clients == nil {
		return nil, goredis.ErrClosed
	}
	if n.clients[addr] == nil {
		options := derivedOptions(n.seed)
		options.Network, options.Addr, options.MinIdleConns = networkOf(addr), addr, 0
		n.clients[addr] = goredis.NewClient(options)
	}
	return n.clients[addr].Pipeline(), nil
}

func (n *nodes) close() (err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, client := range n.clients {
		err = errors.Join(err, client.Close())
	}
	n.clients = nil
	return err
}

// findOwner returns the address of the primary that serves a key, according to the first
// node that answers. The order is random, so that no node with an outdated view prevails.
func (n *nodes) findOwner(ctx context.Context, key string) (owner string, err error) {
	n.mu.Lock()
	addrs := slices.Clone(n.addrs)
	n.mu.Unlock()
	for left, i := range rand.Perm(len(addrs)) {
		limited, cancel := ctx, func() {}
		if left < len(addrs)-1 {
			limited, cancel = context.WithTimeout(ctx, nodeTimeout)
		}
		owner, err = n.askForOwner(limited, addrs[i], key)
		if cancel(); err == nil || ctx.Err() != nil {
			break
		}
	}
	return owner, err
}

// askForOwner is findOwner with one node. It also takes over that node's list of nodes.
func (n *nodes) askForOwner(ctx context.Context, addr, key string) (owner string, err error) {
	pipe, err := n.pipeline(addr)
	if err != nil {
		return "", err
	}
	slot, ranges := pipe.ClusterKeySlot(ctx, key), pipe.ClusterSlots(ctx)
	if _, err := pipe.Exec(ctx); err != nil {
		return "", err
	}
	addrs := []string{n.seed.Addr}
	for _, r := range ranges.Val() {
		for i, node := range r.Nodes {
			nodeAddr := completeAddr(node.Addr, addr)
			if i == 0 && int64(r.Start) <= slot.Val() && slot.Val() <= int64(r.End) {
				owner = nodeAddr
			}
			if !slices.Contains(addrs, nodeAddr) {
				addrs = append(addrs, nodeAddr)
			}
		}
	}
	if owner == "" {
		return "", errNoOwner
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.addrs = addrs
	return owner, nil
}

// completeAddr returns an address that a node has announced in a form that can be dialled.
// Redis puts no brackets round an IPv6 host, and leaves out a host that is the same as
// that of the announcing node, from.
func completeAddr(addr, from string) string {
	i := strings.LastIndex(addr, ":")
	host, port := strings.Trim(addr[:max(i, 0)], "[]"), addr[i+1:]
	if host == "" || host == "?" {
		host, _, _ = net.SplitHostPort(from) // empty, which means this machine, for a socket
	}
	return net.JoinHostPort(host, port)
}

func networkOf(addr string) string {
	if strings.Contains(addr, "/") {
		return "unix"
	}
	return "tcp"
}

// An askFollower is a hook that follows ASK, the redirection for a key which a migration
// has taken to the slot's next node. It leaves scripts and transactions alone, which wait
// for the migration to end.
type askFollower struct{ nodes *nodes }

func (askFollower) DialHook(next goredis.DialHook) goredis.DialHook { return next }

func (a askFollower) ProcessHook(next goredis.ProcessHook) goredis.ProcessHook {
	return func(ctx context.Context, cmd goredis.Cmder) error { return a.follow(ctx, cmd, next(ctx, cmd)) }
}

func (a askFollower) ProcessPipelineHook(next goredis.ProcessPipelineHook) goredis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []goredis.Cmder) error {
		err := next(ctx, cmds)
		if !IsMigrating(err) || cmds[0].Name() == "multi" {
			return err
		}
		err = nil
		for _, cmd := range cmds {
			if cmd.SetErr(a.follow(ctx, cmd, cmd.Err())); err == nil {
				err = cmd.Err()
			}
		}
		return err
	}
}

// follow sends cmd to the other node if it has failed with ASK, and returns its new error.
func (a askFollower) follow(ctx context.Context, cmd goredis.Cmder, err error) error {
	addr, asked := redirection(err, "ASK", a.nodes.seed.Addr)
	if !asked || strings.HasPrefix(cmd.Name(), "eval") {
		return err
	}
	pipe, closed := a.nodes.pipeline(addr)
	if closed != nil {
		return closed
	}
	cmd.SetErr(nil)
	pipe.Do(ctx, "asking")
	_ = pipe.Process(ctx, cmd) // only queues it
	_, _ = pipe.Exec(ctx)
	if goredis.HasErrorPrefix(cmd.Err(), "MOVED ") { // the migration was called off
		return err
	}
	return cmd.Err()
}
