package core

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

// A replica refuses writes, but it answers reads and accepts PUBLISH and SUBSCRIBE, and a
// message that is published there goes nowhere upstream. Nothing tells a client that its
// primary has been demoted, so it must ask.

// RoleCheckInterval is how long calls and subscribers rely on the server's last answer
// that it is the primary.
const RoleCheckInterval = time.Second

// ErrReplica is the outage in which the server answers, but is not the primary.
var ErrReplica = errors.New("the server is a replica, not the primary")

// processStart is the origin of every timestamp.
var processStart = time.Now()

// A timestamp is the monotonic time of an event, or 0 if there has been none.
type timestamp struct{ nanos atomic.Int64 }

func (t *timestamp) set()   { t.nanos.Store(int64(time.Since(processStart))) }
func (t *timestamp) clear() { t.nanos.Store(0) }

func (t *timestamp) olderThan(d time.Duration) bool {
	at := t.nanos.Load()
	return at == 0 || time.Since(processStart)-time.Duration(at) > d
}

// role is what a DB knows of its server's role.
type role struct {
	answersHello bool        // HELLO tells the role; unlike ROLE and INFO, no ACL can deny it
	confirmed    timestamp   // when the server was last found to be the primary
	sawReplica   atomic.Bool // never cleared
	moved        atomic.Bool // the primary may be another server than the one last confirmed
}

func (r *role) confirm() { r.confirmed.set() }

// IsReplica reports whether a reply to HELLO is a replica's.
func IsReplica(hello *goredis.Cmd) bool { return helloField(hello, "role") == "replica" }

// AsksRole reports whether publishers should send HELLO to find out the role. In a cluster
// they need not: any node passes a message on, and reading a key reveals a demotion.
func (c *Server) AsksRole() bool { return c.role.answersHello && c.cluster == nil }

// SawReplica reports whether the DB has ever met a replica. If so, its pool may still hold
// connections to that replica beside those to the primary.
func (c *Server) SawReplica() bool { return c.role.sawReplica.Load() }

// RoleProbe returns the command with which a subscriber checks that its own connection is
// to the right server, or nil if there is none. It needs RESP3. The wrong server replies as
// a replica, or with a redirection.
func (c *Server) RoleProbe() []string {
	switch {
	case c.AsksRole():
		return []string{"hello"}
	case c.role.answersHello && c.cluster.mayReadKeys:
		return []string{"exists", c.cluster.absentKeys[0]}
	}
	return nil
}

// LeaveReplica closes a connection that has turned out to be to a replica, so that the next
// one is dialled afresh and can reach the new primary. It returns [ErrReplica].
func (c *Server) LeaveReplica(ctx context.Context, conn *goredis.Conn) error {
	c.role.sawReplica.Store(true)
	c.role.confirmed.clear()
	// go-redis has no call that discards a connection, but it discards one whose reply it
	// cannot parse.
	_ = conn.Process(ctx, &NoRetryCmd{Cmder: goredis.NewIntCmd(ctx, "ping")})
	return ErrReplica
}

// confirmPrimary fails as in an outage unless the server is the primary, which in a cluster
// must serve the prefix's slot. It asks only if the last answer is too old.
func (c *Server) confirmPrimary(ctx context.Context) error {
	if !c.role.confirmed.olderThan(RoleCheckInterval) {
		return nil
	}
	if c.cluster != nil {
		if err := c.Client.Exists(ctx, c.cluster.absentKeys[0]).Err(); err != nil && !goredis.IsPermissionError(err) {
			return err
		}
	} else if c.role.answersHello {
		if err := c.askRole(ctx); err != nil {
			return err
		}
	}
	c.role.confirm()
	if c.role.moved.Swap(false) {
		c.notifier.followPrimary()
	}
	c.checkEviction(ctx)
	return nil
}

func (c *Server) askRole(ctx context.Context) error {
	conn := c.Client.Conn()
	defer conn.Close()
	hello := goredis.NewCmd(ctx, "hello")
	if err := conn.Process(ctx, &NoRetryCmd{Cmder: hello}); err != nil {
		return err
	}
	if IsReplica(hello) {
		return c.LeaveReplica(ctx, conn)
	}
	return nil
}

// NoteFailure prepares the next attempt after a command has failed from an outage: the
// server may be another by then. [Server.Retry] calls it.
func (c *Server) NoteFailure(err error) {
	if !transient(err) {
		return
	}
	if c.cluster != nil && c.cluster.noteFailure(err) {
		return
	}
	if errors.Is(err, ErrReplica) || goredis.IsReadOnlyError(err) {
		c.role.sawReplica.Store(true)
		c.role.moved.Store(true)
	}
	c.role.confirmed.clear()
	c.evictionChecked.clear()
}
