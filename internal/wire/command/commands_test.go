package command_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/rlitego/rlite-go/internal/wire/command"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// The tests here cover what a transcript cannot: where Redis answers otherwise.

// spy notes the size of each batch, and fails them all with err if it is set.
type spy struct {
	*rlite.DB
	err   error
	mu    sync.Mutex
	sizes []int
}

func (s *spy) PublishBatch(ctx context.Context, batch []pubsub.Publication) ([]int, error) {
	s.mu.Lock()
	s.sizes = append(s.sizes, len(batch))
	s.mu.Unlock()
	if s.err != nil {
		return nil, s.err
	}
	return s.DB.PublishBatch(ctx, batch)
}

func (s *spy) expectBatches(t *testing.T, want ...int) {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Equal(s.sizes, want) {
		t.Errorf("batches of %v, want %v", s.sizes, want)
	}
}

func TestPublishesShareCommits(t *testing.T) {
	db := &spy{DB: open(t)}
	c := serve(t, db, command.Config{}).pipe()
	c.do("publish a 1;publish b 2;publish a 3;ping;publish a 4;publish a 5", "0", "0", "0", "PONG", "0", "0")
	c.do("multi;publish a 1;ping;publish a 2;exec", "OK", "QUEUED", "QUEUED", "QUEUED", "0 PONG 0")
	db.expectBatches(t, 3, 2, 2)
}

func TestARefusedPublishFailsAlone(t *testing.T) {
	f := serve(t, open(t, rlite.WithMaxMessageSize(3), rlite.WithMaxNameSize(3)), command.Config{})
	sub, pub := f.dial(), f.pipe()
	sub.do("subscribe a long", "ERR ...")
	sub.do("subscribe a", "subscribe a 1")
	pub.do("publish a long")
	alone := pub.next()
	pub.do("publish a 1;publish a long;publish b 2;publish long 3;publish a 4", "1", alone, "0", "ERR ...", "1")
	// In a transaction it takes the others with it.
	pub.do("multi;publish a 5;publish a long;ping;exec", "OK", "QUEUED", "QUEUED", "QUEUED", "ERR ...")
	sub.do("ping", "message a 1", "message a 4", "pong ")
}

func TestAFailingDatabaseIsNotTriedAgain(t *testing.T) {
	for _, cause := range []error{syscall.EIO, rlite.ErrBusy} {
		db := &spy{DB: open(t), err: fmt.Errorf("commit: %w", cause)}
		want := "ERR " + db.err.Error()
		serve(t, db, command.Config{}).pipe().do("publish a 1;publish a 2;publish a 3;ping", want, want, want, "PONG")
		db.expectBatches(t, 3)
	}
}

func TestOwnMessagesFollowExec(t *testing.T) {
	c := serve(t, open(t), command.Config{}).dial()
	c.do("hello 3;subscribe a;multi;publish a 1;publish a 2;exec;ping",
		"server redis...", "subscribe a 1", "OK", "QUEUED", "QUEUED", "1 1", "message a 1", "message a 2", "PONG")
}

func TestASilentQuitCloses(t *testing.T) {
	serve(t, open(t), command.Config{}).dial().do("client reply off;quit", "closed")
}

func TestClientList(t *testing.T) {
	f := serve(t, open(t), command.Config{})
	a := f.dial()
	a.do("client id;client setname one;client setinfo LIB-NAME lib;client setinfo lib-ver 1.2;select 2", "1", "OK", "OK", "OK", "OK")
	a.do(`client setinfo lib-ver "1 2";client setinfo x y;subscribe a b;psubscribe c`,
		"ERR lib-ver cannot contain spaces, newlines or special characters.", "ERR Unrecognized option 'x'",
		"subscribe a 1", "subscribe b 2", "psubscribe c 3")
	b := f.dial()
	lines := []string{
		`id=1 addr=` + a.LocalAddr().String() + ` laddr=` + f.addr + ` name=one age=\d+ idle=\d+ flags=P db=2 sub=2 psub=1 ssub=0 multi=-1 cmd=psubscribe user=default resp=2 lib-name=lib lib-ver=1.2\n`,
		`id=2 .* flags=N .* cmd=client\|list .*\n`,
	}
	for filter, want := range map[string]string{"": lines[0] + lines[1], "type pubsub": lines[0], "type normal": lines[1], "id 2 9 1": lines[1] + lines[0]} {
		b.do("client list " + filter)
		if got := b.next(); !regexp.MustCompile("^" + want + "$").MatchString(got) {
			t.Errorf("CLIENT LIST %s:\n%swant\n%s", filter, got, want)
		}
	}
	b.do("info")
	info := b.next()
	for _, want := range []string{"redis_version:7.0.15", "loading:0", "connected_clients:2", "pubsub_clients:1", "pubsub_channels:2", "pubsub_patterns:1"} {
		if !strings.Contains(info, "\n"+want+"\r\n") {
			t.Errorf("INFO lacks %s:\n%s", want, info)
		}
	}
	a.do("quit", "OK", "closed")
	b.do("client list id 1", "")
}

func TestCommandDescribesTheTable(t *testing.T) {
	c := serve(t, open(t), command.Config{}).dial()
	for _, protocol := range []string{"2", "3"} {
		c.do("hello "+protocol+";command;command docs;command list;client help;command help;ping",
			"server...", "subscribe -2 pubsub 0 0 0...", "subscribe summary...", "subscribe psubscribe...", "CLIENT <subcommand>...", "COMMAND <subcommand>...", "PONG")
		c.do("command count;command info client|ID;command docs echo ECHO",
			"22", "client|id 2  0 0 0...", "echo summary Get a message back. group connection arguments name message type string flags ")
	}
	c.do("__rlite_poll", "ERR unknown command...")
}

// FuzzServeConn checks that no input crashes or wedges a connection, or leaves a
// subscription behind it.
func FuzzServeConn(f *testing.F) {
	f.Add("hello 3\nsubscribe a b\npsubscribe *\nmulti\npublish a b\nunsubscribe\nexec\nclient list id 1\nreset\n")
	f.Add("client reply skip\ncommand docs pubsub|help\ninfo all\nauth a b\n" + request("publish", "a", "b") + "pubsub channels [\n")
	db := open(f)
	f.Fuzz(func(t *testing.T, in string) {
		served := newFixture(t, db, command.Config{})
		t.Cleanup(func() {
			channels, err := db.Channels(context.Background())
			if err != nil || len(channels) > 0 {
				t.Errorf("left %q, %v", channels, err)
			}
		})
		c := served.pipe()
		go func() { _, _ = c.in.WriteTo(io.Discard) }()
		for _, part := range []string{in, ""} { // the second write waits until the first is handled
			if _, err := io.WriteString(c, part); errors.Is(err, os.ErrDeadlineExceeded) {
				t.Fatal("the server stopped reading")
			}
		}
	})
}
