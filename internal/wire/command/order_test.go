package command_test

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/wire/command"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// onSocketsAndPipes runs a test with each way of connecting that promises an order.
func onSocketsAndPipes(t *testing.T, test func(t *testing.T, dial func() *client)) {
	t.Run("socket", func(t *testing.T) { test(t, serve(t, open(t), command.Config{}).dial) })
	t.Run("pipe", func(t *testing.T) {
		db := open(t)
		test(t, func() *client {
			conn, err := db.Dial(t.Context(), "", "")
			must(t, err)
			return newClient(t, conn)
		})
	})
}

func TestWhatArrivesBeforeAPublishComesFirst(t *testing.T) {
	onSocketsAndPipes(t, func(t *testing.T, dial func() *client) {
		pub := dial()
		publish := func(round int, want string) {
			t.Helper()
			switch round % 3 {
			case 0:
				pub.do("publish c x", want)
			case 1:
				pub.do("publish other x;publish c x", "0", want)
			default:
				pub.do("multi;publish c x;exec", "OK", "QUEUED", want)
			}
		}
		for round := range 60 {
			sub := dial()
			sub.do(strings.Repeat("client setname long-enough-to-outgrow-a-buffer;", round) + "subscribe c")
			publish(round, "1")
			sub.do("unsubscribe")
			publish(round, "0")
			sub.do("subscribe c")
			publish(round, "1")
			must(t, sub.Close())
			publish(round, "0")
		}
	})
}

func TestPublishesKeepTheirOrderAcrossConnections(t *testing.T) {
	onSocketsAndPipes(t, func(t *testing.T, dial func() *client) {
		sub := dial()
		sub.do("subscribe c", "subscribe c 1")
		pubs := make([]*client, 20)
		for i := range pubs {
			pubs[i] = dial()
			pubs[i].do("publish c " + strconv.Itoa(i))
		}
		for i, pub := range pubs {
			pub.expect("1")
			sub.expect("message c " + strconv.Itoa(i))
		}
	})
}

// gated is a database whose NumPat blocks until the gate is opened.
type gated struct {
	*spy
	entered, gate chan struct{}
}

func newGated(db *rlite.DB) gated {
	return gated{&spy{DB: db}, make(chan struct{}), make(chan struct{})}
}

func (g gated) NumPat(context.Context) (int, error) {
	close(g.entered)
	<-g.gate
	return 0, nil
}

func TestConnectionsShareCommitsAndFailAlone(t *testing.T) {
	db := newGated(open(t, rlite.WithMaxMessageSize(3)))
	f := serve(t, db, command.Config{})
	sub, holder := f.dial(), f.dial()
	sub.do("subscribe a", "subscribe a 1")
	holder.do("pubsub numpat")
	<-db.entered
	payloads, pubs := []string{"1", "2", "long", "3"}, []*client{}
	for _, payload := range payloads {
		pubs = append(pubs, f.dial())
		pubs[len(pubs)-1].do("publish a " + payload)
	}
	close(db.gate)
	for i, want := range []string{"1", "1", "ERR ...", "1"} {
		pubs[i].expect(want)
	}
	sub.do("ping", "message a 1", "message a 2", "message a 3", "pong ")
	db.mu.Lock()
	defer db.mu.Unlock()
	if slices.Max(db.sizes) < 2 {
		t.Errorf("batches of %v", db.sizes)
	}
}

func TestASharedCommitThatMayHaveTakenEffectIsNotRepeated(t *testing.T) {
	db := newGated(open(t))
	db.err = fmt.Errorf("%w (%w)", context.Canceled, engine.ErrUncertain)
	f := serve(t, db, command.Config{})
	f.dial().do("pubsub numpat")
	<-db.entered
	pubs := []*client{f.dial(), f.dial(), f.dial()}
	for _, pub := range pubs {
		pub.do("publish a 1;publish a 2")
	}
	close(db.gate)
	for _, pub := range pubs {
		pub.expect("ERR "+db.err.Error(), "ERR "+db.err.Error())
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	sent := 0
	for _, size := range db.sizes {
		sent += size
	}
	if sent != 2*len(pubs) {
		t.Errorf("batches of %v", db.sizes)
	}
}

func TestAStuckCommandHoldsUpOthersOnlyBriefly(t *testing.T) {
	t.Parallel()
	db := newGated(open(t))
	f := serve(t, db, command.Config{})
	stuck := f.dial()
	stuck.do("pubsub numpat;ping")
	<-db.entered
	f.dial().do("publish a 1;ping", "0", "PONG")
	close(db.gate)
	stuck.expect("0", "PONG")
	stuck.do("publish a 2", "0")
}

func TestABlockedPublisherWaitsAlone(t *testing.T) {
	db := open(t)
	full, err := db.NewSubscriber(t.Context(), pubsub.WithInboxLimit(40), pubsub.WithOverflow(pubsub.Block))
	must(t, err)
	must(t, full.Subscribe(t.Context(), "a"))
	f := serve(t, db, command.Config{})
	blocked, other := f.dial(), f.dial()
	blocked.do("publish a 1", "1")
	blocked.do("publish a 2")
	other.do("publish b 3", "0")
	other.do("ping", "PONG")
	for _, want := range []string{"1", "2"} {
		if m, err := full.Receive(t.Context()); err != nil || string(m.Payload) != want {
			t.Fatalf("got %q, %v; want %q", m.Payload, err, want)
		}
	}
	blocked.expect("1")
}

func TestAHalfClosedClientGetsItsReplies(t *testing.T) {
	c := serve(t, open(t), command.Config{}).dial()
	c.do("publish a 1;publish a 2")
	must(t, c.Conn.(*net.TCPConn).CloseWrite())
	c.expect("0", "0", "closed")
}
