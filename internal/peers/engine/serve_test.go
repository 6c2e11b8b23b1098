package engine

import (
	"bufio"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/wire/command"
	"github.com/rlitego/rlite-go/internal/wire/server"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite/redis"
)

func TestServeDoesNotRepeatAPipelineAfterALostReply(t *testing.T) {
	s, ctx := newFixture(t), dbtest.Context(t)
	db, sub := s.open(), dbtest.Must(s.openDirect().Subscribe(ctx, "a"))
	ln := dbtest.Must(server.Listen("127.0.0.1:0", server.Policy{}))
	done := make(chan error)
	go func() {
		done <- server.Serve(t.Context(), server.Options{}, server.Endpoint{Listener: ln, Protocol: command.NewService(db, command.Config{})})
	}()
	t.Cleanup(func() { dbtest.OK(<-done) })

	for _, conn := range []net.Conn{dbtest.Must(net.Dial("tcp", ln.Addr().String())), dbtest.Must(db.Dial(ctx, "", ""))} {
		cut := s.cutAfter("second")
		dbtest.Must(io.WriteString(conn, "publish a first\r\npublish a second\r\n"))
		<-cut
		for in, i := bufio.NewReader(conn), 0; i < 2; i++ {
			if reply := dbtest.Must(in.ReadString('\n')); !strings.Contains(reply, redis.ErrUncertain.Error()) {
				t.Errorf("a publish whose reply was lost got %q", reply)
			}
		}
		dbtest.Must(db.Publish(ctx, "a", []byte("last")))
		for _, want := range []string{"first", "second", "last"} {
			if got := string(dbtest.Must(sub.Receive(ctx)).Payload); got != want {
				t.Fatalf("the subscriber got %q, want %q", got, want)
			}
		}
		dbtest.OK(conn.Close())
	}
}

func TestShardChannelsAreRedisOwn(t *testing.T) {
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.openDirect()
	ours, theirs := dbtest.Must(db.NewSubscriber(ctx)), s.admin.SSubscribe(ctx, "out")
	defer theirs.Close()
	dbtest.Must(theirs.Receive(ctx))
	dbtest.OK(ours.SSubscribe(ctx, "in"))

	dbtest.OK(s.admin.SPublish(ctx, "in", "from Redis").Err())
	if m := dbtest.Must(ours.Receive(ctx)); m.Kind != pubsub.KindSMessage || string(m.Payload) != "from Redis" {
		t.Errorf("rlite got %v", m)
	}
	dbtest.Must(db.SPublish(ctx, "out", []byte("from rlite")))
	if m := dbtest.Must(theirs.ReceiveMessage(ctx)); m.Payload != "from rlite" {
		t.Errorf("Redis's client got %v", m)
	}
}
