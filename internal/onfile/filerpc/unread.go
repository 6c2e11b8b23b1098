package filerpc

import (
	"context"
	"errors"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// dropIfUnread drops a call's response if its time is up. The row stays, to tell the caller.
func (e *Engine) dropIfUnread(tx *store.Tx, c *call) {
	if c.state != answered || c.ttl == 0 || tx.Now().UnixNano() < c.ttl {
		return
	}
	if c.response.Stream != "" {
		disownStream(tx, c.response.Stream)
		e.scheduleRemoval()
	}
	c.state, c.ttl, c.response, c.body = dropped, 0, engine.Envelope{}, store.Body{}
	c.put(tx)
}

// dropWhenUnread waits in the background for the response, and then for its time to be up. That
// ends when the caller waits for the response itself, or withdraws.
func (p *filePending) dropWhenUnread() {
	unread, stop := context.WithCancel(context.Background())
	p.stopDropping = stop
	step := func(tx *store.Tx) error {
		c, ok := getCall(tx, p.key)
		switch p.engine.dropIfUnread(tx, &c); {
		case ok && c.state == answered && c.ttl != 0:
			return tx.Wait(store.Wait{Event: p.key.event(), Until: time.Unix(0, c.ttl)})
		case ok && c.state < answered:
			return tx.Wait(store.Wait{Event: p.key.event()})
		}
		return nil
	}
	p.engine.store.Go(func(context.Context) { // closing the handle ends the wait
		for errors.Is(p.engine.store.Update(unread, step), store.ErrBusy) {
		}
	})
}
