package command

import (
	"context"
	"errors"

	"github.com/rlitego/rlite-go/internal/store"
)

// errNoRoom means that a message stays in its inbox until the budget has room for it.
var errNoRoom = errors.New("no memory for the next message")

// A sharedBody is the one copy of a large payload that all its subscribers are sent from.
type sharedBody struct {
	body    store.Body
	holders int // guarded by the budget's mu

	loaded  chan struct{} // closed once payload is set, or the read has failed
	payload []byte
}

// holdBody returns the shared copy of a body, which it reads if there is none. The caller
// passes the result to releaseBody.
func (a *account) holdBody(body store.Body, read func() ([]byte, error)) (*sharedBody, error) {
	size := int(body.Size)
	if err := a.checkSize("a message", size); err != nil {
		return nil, err
	}
	for {
		a.mu.Lock()
		b, exists := a.bodies[body]
		if !exists {
			if !a.fits(size) {
				a.mu.Unlock()
				return nil, errNoRoom
			}
			b = &sharedBody{body: body, loaded: make(chan struct{})}
			a.bodies[body] = b
			a.use(size)
			a.wakeWaiters()
		}
		b.holders++
		a.grow(&a.shared, size)
		a.mu.Unlock()

		var err error
		if !exists {
			if b.payload, err = read(); err != nil {
				a.mu.Lock()
				b.payload = nil
				delete(a.bodies, body)
				a.mu.Unlock()
			}
			close(b.loaded)
		}
		if <-b.loaded; b.payload != nil {
			return b, nil
		}
		// Another connection's failure may have been its own, so this one then tries itself.
		if a.releaseBody(b); err != nil {
			return nil, err
		}
	}
}

// releaseBody does nothing if b is nil.
func (a *account) releaseBody(b *sharedBody) {
	if b == nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.shared -= int(b.body.Size)
	if b.holders--; b.holders == 0 {
		if a.bodies[b.body] == b {
			delete(a.bodies, b.body)
		}
		a.use(-int(b.body.Size))
	}
}

// awaitBody waits until holdBody may succeed.
func (a *account) awaitBody(ctx context.Context, body store.Body) error {
	return a.await(ctx, func() bool { return a.bodies[body] != nil || a.fits(int(body.Size)) })
}
