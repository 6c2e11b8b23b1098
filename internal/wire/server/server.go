// Package server serves protocols on sockets. It decides which addresses may be
// listened on, accepts and limits connections, runs TLS handshakes and shuts down
// gracefully. A [Protocol] handles each connection: Redis's is in package command, and
// [Barbershop] is here.
package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/wire/loop"
)

const (
	// DefaultGrace is how long a shutdown waits for clients to read their
	// remaining output.
	DefaultGrace = 3 * time.Second

	handshakeTimeout = 10 * time.Second
	refusalTimeout   = time.Second
	maxRefusals      = 32 // the most connections that are being sent a refusal at one time
)

// A Protocol handles the connections of an [Endpoint].
type Protocol interface {
	// ServeConn answers one client. A shutdown first makes reads fail with
	// os.ErrDeadlineExceeded, and ServeConn should then send its last output and
	// return nil; ctx ends when the time for that is up. The caller closes conn
	// and logs the error, so ServeConn returns nil for a client that merely leaves.
	ServeConn(ctx context.Context, conn net.Conn) error
	// Refusal is what to send to a client for which there is no room.
	Refusal() string
}

// An orderedProtocol is a Protocol whose connections take turns on a [loop.Loop].
type orderedProtocol interface{ Ordered() }

// An Endpoint is one protocol on one listener.
type Endpoint struct {
	Listener net.Listener
	Protocol Protocol
	TLS      *tls.Config // nil for none
}

// Options applies to all the endpoints of a server together.
type Options struct {
	MaxConns int           // default: ConnLimit()
	Grace    time.Duration // default: DefaultGrace
	Log      *slog.Logger  // default: none
}

type server struct {
	log      *slog.Logger
	stopping context.Context // ends when the shutdown begins
	working  context.Context // ends when the shutdown's grace period is over
	slots    chan struct{}   // a token for each connection being served
	refusals chan struct{}   // a token for each connection being refused
	conns    sync.WaitGroup
}

// Serve answers clients until ctx ends or a listener fails. It then closes the
// listeners, lets every connection finish the requests it has read, and returns
// when all are closed. The end of ctx is not an error.
func Serve(ctx context.Context, opts Options, endpoints ...Endpoint) error {
	stopping, stop := context.WithCancel(ctx)
	defer stop()
	working, abandon := context.WithCancel(context.WithoutCancel(ctx))
	defer abandon()
	s := &server{
		log:      cmp.Or(opts.Log, slog.New(slog.DiscardHandler)),
		stopping: stopping,
		working:  working,
		slots:    make(chan struct{}, cmp.Or(opts.MaxConns, ConnLimit())),
		refusals: make(chan struct{}, maxRefusals),
	}

	turns, err := loop.New()
	if err != nil {
		return err
	}
	defer turns.Close()

	errs := make([]error, len(endpoints))
	endpoints = slices.Clone(endpoints)
	var listeners sync.WaitGroup
	for i := range endpoints {
		e := &endpoints[i]
		if errs[i] = e.joinLoop(turns); errs[i] != nil {
			stop()
			break
		}
		spawn(&listeners, e.Listener, func() {
			errs[i] = s.accept(*e)
			stop()
		})
	}
	<-stopping.Done()
	for _, e := range endpoints {
		_ = e.Listener.Close()
	}
	listeners.Wait()
	defer time.AfterFunc(cmp.Or(opts.Grace, DefaultGrace), abandon).Stop()
	s.conns.Wait()
	return errors.Join(errs...)
}

// joinLoop puts the endpoint's listener on the loop, if its protocol asks for that.
func (e *Endpoint) joinLoop(turns *loop.Loop) error {
	socket, isSocket := e.Listener.(loop.Socket)
	if _, ordered := e.Protocol.(orderedProtocol); !ordered || !isSocket {
		return nil
	}
	ln, err := turns.Listen(socket)
	if err != nil {
		return fmt.Errorf("accept on %s: %w", socket.Addr(), err)
	}
	e.Listener = ln
	return nil
}

// spawn runs fn as the coroutine of a socket that is on the loop, and otherwise in a goroutine.
func spawn(group *sync.WaitGroup, socket io.Closer, fn func()) {
	onLoop, ok := socket.(interface{ Go(func()) })
	if !ok {
		group.Go(fn)
		return
	}
	group.Add(1)
	onLoop.Go(func() {
		defer group.Done()
		fn()
	})
}

func (s *server) accept(e Endpoint) error {
	var pause time.Duration
	for {
		conn, err := e.Listener.Accept()
		switch {
		case err == nil:
			pause = 0
			s.admit(e, conn)
			continue
		case s.stopping.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("accept on %s: %w", e.Listener.Addr(), err)
		}
		// Running out of descriptors or memory passes as other clients leave.
		pause = min(max(2*pause, 5*time.Millisecond), time.Second)
		s.log.Warn("cannot accept a connection", "error", err)
		if ln, ok := e.Listener.(*loop.Listener); ok {
			ln.Detach()
		}
		select {
		case <-time.After(pause):
		case <-s.stopping.Done():
		}
	}
}

// admit serves conn if there is room, and refuses it otherwise.
func (s *server) admit(e Endpoint, conn net.Conn) {
	for _, pool := range []struct {
		tokens chan struct{}
		handle func(Endpoint, net.Conn) error
	}{{s.slots, s.serve}, {s.refusals, refuse}} {
		select {
		case pool.tokens <- struct{}{}:
			spawn(&s.conns, conn, func() {
				defer func() { <-pool.tokens }()
				s.run(e, conn, pool.handle)
			})
			return
		default:
		}
	}
	_ = conn.Close()
}

// run takes a connection from its first byte to its close.
func (s *server) run(e Endpoint, raw net.Conn, handle func(Endpoint, net.Conn) error) {
	defer context.AfterFunc(s.working, func() { _ = raw.Close() })()
	conn := raw
	if e.TLS != nil {
		conn = tls.Server(raw, e.TLS)
	}
	err := handle(e, conn)
	if loop.Of(raw).Leave(); err != nil && s.stopping.Err() == nil {
		s.log.Warn("closed a connection", "client", raw.RemoteAddr(), "reason", err)
	}
	lingeringClose(conn, raw)
}

func (s *server) serve(e Endpoint, conn net.Conn) error {
	if secure, ok := conn.(*tls.Conn); ok {
		ctx, cancel := context.WithTimeout(s.stopping, handshakeTimeout)
		err := secure.HandshakeContext(ctx)
		cancel()
		if errors.Is(err, io.EOF) {
			return nil // the client only checked that the port is open
		} else if err != nil {
			return fmt.Errorf("TLS handshake: %w", err)
		}
	}
	defer context.AfterFunc(s.stopping, func() { _ = conn.SetReadDeadline(time.Now()) })()
	return e.Protocol.ServeConn(s.working, conn)
}

func refuse(e Endpoint, conn net.Conn) error {
	loop.Of(conn).Leave()
	_ = conn.SetDeadline(time.Now().Add(refusalTimeout))
	_, _ = io.WriteString(conn, e.Protocol.Refusal())
	return errors.New("too many connections")
}

// lingeringClose closes a connection without losing its last replies. Closing a socket
// that has unread input resets it, which discards what is still to be sent and
// fails the client's write before it reads why. So input is thrown away first,
// until it ends or pauses, for a second at most.
func lingeringClose(conn, raw net.Conn) {
	defer raw.Close()
	for _, layer := range []net.Conn{conn, raw} {
		if half, ok := layer.(interface{ CloseWrite() error }); ok {
			_ = half.CloseWrite()
		}
	}
	discard := make([]byte, 4<<10)
	for end := time.Now().Add(time.Second); time.Now().Before(end); {
		_ = raw.SetReadDeadline(time.Now().Add(50 * time.Millisecond))
		if _, err := raw.Read(discard); err != nil {
			return
		}
	}
}
