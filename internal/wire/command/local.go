package command

import (
	"context"
	"net"
	"sync"

	"github.com/rlitego/rlite-go/internal/store"
)

// A Local serves the in-process connections of one open database. The zero value is
// ready, and starts nothing until it is used.
type Local struct {
	mu       sync.Mutex // guards the fields below, and adding to pipes
	service  *Service
	lifetime context.Context
	end      context.CancelFunc
	pipes    sync.WaitGroup
}

func (l *Local) start(db DB) {
	if l.service == nil {
		// The caller is trusted with memory, so a message that is too large gets
		// the database's own error and the connection stays open.
		l.service = NewService(db, Config{MaxBulk: store.MaxMessage})
		l.lifetime, l.end = context.WithCancel(context.Background())
	}
}

// Conn returns a new connection to db, which must be the same in every call.
func (l *Local) Conn(db DB) *Conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.start(db)
	return l.service.NewConn(l.lifetime)
}

// Dial returns one end of a pipe, and serves db on the other.
func (l *Local) Dial(db DB) (net.Conn, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.start(db); l.lifetime.Err() != nil {
		return nil, store.ErrClosed
	}
	client, server := newPipe()
	l.pipes.Go(func() {
		defer server.Close()
		_ = l.service.ServeConn(l.lifetime, server) // like any Redis client, this one sees only the close
	})
	return client, nil
}

// Close ends every connection, and refuses new ones.
func (l *Local) Close(db DB) {
	l.mu.Lock()
	l.start(db)
	l.end()
	l.mu.Unlock()
	l.pipes.Wait()
}
