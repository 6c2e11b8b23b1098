package engine

import (
	"bytes"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// A proxy passes connections from a loopback port to the test's server, and breaks
// them on demand.
type proxy struct {
	listener net.Listener
	running  sync.WaitGroup

	mu            sync.Mutex // guards the fields below
	network, addr string
	links         map[*link]struct{}
	down          bool
	trap          *trap
}

// A trap breaks the first connection on which a client sends text.
type trap struct {
	text  []byte
	kind  trapKind
	fired chan struct{}
}

type trapKind int

const (
	cutsBefore trapKind = iota
	cutsAfter
	silences
)

type link struct {
	client, server net.Conn
	armed          atomic.Pointer[trap] // fires at the next reply
	silent         atomic.Bool
}

func (l *link) close() {
	_ = l.client.Close()
	_ = l.server.Close()
}

func newProxy(t *testing.T, network, addr string) *proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &proxy{listener: listener, network: network, addr: addr, links: map[*link]struct{}{}}
	p.running.Go(p.accept)
	t.Cleanup(func() {
		_ = listener.Close()
		p.setDown(true)
		p.running.Wait()
	})
	return p
}

func (p *proxy) url() string { return "redis://" + p.listener.Addr().String() }

// cutBefore cuts the next connection that sends text, such as a key or a payload,
// before Redis sees it. The channel is closed when that has happened.
func (p *proxy) cutBefore(text string) <-chan struct{} { return p.setTrap(text, cutsBefore) }

// cutAfter is cutBefore, but Redis runs the command and only the reply is lost.
// A reply of NOSCRIPT does not count, since nothing ran.
func (p *proxy) cutAfter(text string) <-chan struct{} { return p.setTrap(text, cutsAfter) }

// silenceAt is cutBefore, but the connection goes silent and stays open.
func (p *proxy) silenceAt(text string) <-chan struct{} { return p.setTrap(text, silences) }

func (p *proxy) setTrap(text string, kind trapKind) <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.trap = &trap{[]byte(text), kind, make(chan struct{})}
	return p.trap.fired
}

// cut closes every connection. New ones are accepted.
func (p *proxy) cut() { p.each((*link).close) }

// silence makes the present connections swallow everything and stay open, as when
// a machine loses power. New ones work.
func (p *proxy) silence() { p.each(func(l *link) { l.silent.Store(true) }) }

func (p *proxy) each(do func(*link)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		do(l)
	}
}

// setDown begins or ends an outage, in which every connection is closed.
func (p *proxy) setDown(down bool) {
	p.mu.Lock()
	p.down = down
	p.mu.Unlock()
	if down {
		p.cut()
	}
}

// refuseNew lets no new connection through until setDown(false), and leaves the present ones.
func (p *proxy) refuseNew() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.down = true
}

// retarget sends new connections to another server, as a name that follows the primary does.
func (p *proxy) retarget(network, addr string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.network, p.addr = network, addr
}

func (p *proxy) accept() {
	for {
		client, err := p.listener.Accept()
		if err != nil {
			return
		}
		p.mu.Lock()
		network, addr := p.network, p.addr
		p.mu.Unlock()
		server, err := net.Dial(network, addr)
		if err != nil {
			_ = client.Close()
			continue
		}
		l := &link{client: client, server: server}
		p.mu.Lock()
		if p.links[l] = struct{}{}; p.down {
			l.close()
		}
		p.mu.Unlock()
		p.running.Go(func() { p.pump(l, client, server, p.passCommand) })
		p.running.Go(func() { p.pump(l, server, client, p.passReply) })
	}
}

func (p *proxy) pump(l *link, from, to net.Conn, pass func(*link, []byte) bool) {
	for buf := make([]byte, 64<<10); ; {
		n, err := from.Read(buf)
		if err != nil || !l.silent.Load() && !pass(l, buf[:n]) {
			break
		}
		if l.silent.Load() {
			continue
		}
		if _, err := to.Write(buf[:n]); err != nil {
			break
		}
	}
	l.close()
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.links, l)
}

func (p *proxy) passCommand(l *link, data []byte) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	trap := p.trap
	if trap == nil || !bytes.Contains(data, trap.text) {
		return true
	}
	if p.trap = nil; trap.kind == cutsAfter {
		l.armed.Store(trap)
		return true
	}
	if trap.kind == silences {
		l.silent.Store(true)
	}
	close(trap.fired)
	return trap.kind == silences
}

func (p *proxy) passReply(l *link, data []byte) bool {
	trap := l.armed.Load()
	if trap == nil || bytes.HasPrefix(data, []byte("-NOSCRIPT")) {
		return true
	}
	close(trap.fired)
	return false
}
