package main

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/rlitego/rlite-go/internal/peers/servers"
)

// The systems that carry messages, some in more than one way.
const (
	sysRlite          = "rlite"
	sysRedis          = "redis"
	sysRedisPipelined = "redis-pipelined"
	sysRliteOnRedis   = "rlite-on-redis"
	sysNATS           = "nats"
	sysFIFO           = "fifo"          // read through Go's poller
	sysFIFOBlocking   = "fifo-blocking" // read in a blocking system call
)

// noLimit is a limit on buffered bytes that no trial reaches.
const noLimit = 4 << 30

// An endpoint tells a party what to connect to.
type endpoint struct {
	System  string
	Address string // a database file, a socket, host:port or a directory of FIFOs

	// These are for rlite only.
	InboxLimit  int64
	SyncAlways  bool
	ReceiveLoop string // a key of receiveLoops
}

// A client is one party's connection to a system.
type client interface {
	// publish may keep the payload until flush, or until depth more calls.
	publish(channel string, payload []byte) error
	// depth returns how many payloads of this size the client holds at once.
	depth(size int) int
	// flush returns once the system has everything published.
	flush() error
	// subscribe is live on return. Calling consume feeds messages to h until h
	// is done or fails. A client that uses callbacks may call h sooner.
	subscribe(channel string, h handler) (consume func() error, err error)
	Close() error
}

// A broker is a client that can also subscribe to many channels at once, and unsubscribe.
type broker interface {
	client
	// listen is subscribe for several channels, whose messages reach h in one order,
	// or for one pattern.
	listen(h handler, names ...string) (subscription, error)
}

type subscription struct{ consume, cancel func() error }

// isPattern reports whether a name given to subscribe or listen is a pattern.
func isPattern(name string) bool { return strings.HasSuffix(name, "*") }

type handler func(payloadHeader) (done bool, err error)

// unbuffered is part of every client whose publish keeps nothing back.
type unbuffered struct{}

func (unbuffered) depth(int) int { return 1 }
func (unbuffered) flush() error  { return nil }

// use sets up a system for the trial's parties. The servers' limits are lifted,
// so that they never drop a subscriber that falls behind.
func (t *trial) use(system string) {
	t.endpoint = endpoint{System: system, Address: t.dir}
	switch system {
	case sysRlite:
		t.endpoint.Address, t.endpoint.InboxLimit = filepath.Join(t.dir, "bench.db"), t.inboxLimit
	case sysRedis, sysRedisPipelined, sysRliteOnRedis:
		t.adopt(servers.StartRedis(servers.RedisConfig{Args: []string{"--client-output-buffer-limit", "pubsub 0 0 0"}}))
	case sysNATS:
		t.adopt(servers.StartNATS(servers.NATSConfig{
			Config: fmt.Sprintf("max_pending: %d\nmax_payload: 2MB\nwrite_deadline: \"2m\"", int64(noLimit)),
		}))
	}
}

// on makes a contender of each system, all doing the same job.
func on(job func(*trial) (figures, error), systems ...string) []contender {
	contenders := make([]contender, len(systems))
	for i, system := range systems {
		contenders[i] = variant(system, system, job)
	}
	return contenders
}

// variant makes a contender with a name of its own.
func variant(name, system string, job func(*trial) (figures, error)) contender {
	return contender{name, func(t *trial) (figures, error) {
		if t.use(system); t.err() != nil {
			return nil, t.err()
		}
		return job(t)
	}}
}

// connect returns a client for the party's endpoint, closed after the trial.
func (p *party) connect() (c client, err error) {
	switch e := p.endpoint; e.System {
	case sysRlite:
		c, err = connectRlite(e)
	case sysRedis, sysRedisPipelined:
		c, err = connectRedis(e)
	case sysRliteOnRedis:
		c, err = connectRliteOnRedis(e)
	case sysNATS:
		c, err = connectNATS(e)
	case sysFIFO, sysFIFOBlocking:
		c = connectFIFO(e)
	default:
		err = fmt.Errorf("no system is named %q", e.System)
	}
	if err != nil {
		return nil, err
	}
	p.closeLater(c)
	return c, nil
}

func (p *party) connectBroker() (broker, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	b, ok := c.(broker)
	if !ok {
		return nil, fmt.Errorf("%s cannot subscribe to many channels", p.endpoint.System)
	}
	return b, nil
}
