package rlite_test

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func openForConn(t *testing.T, options ...rlite.Option) *rlite.DB {
	t.Helper()
	db, err := rlite.Open(filepath.Join(t.TempDir(), "events.db"), options...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// converse takes pairs of a command and its reply or error, as printed.
func converse(t *testing.T, c *rlite.Conn, pairs ...string) {
	t.Helper()
	for ; len(pairs) > 0; pairs = pairs[2:] {
		words := strings.Fields(pairs[0])
		reply, err := c.Do(t.Context(), words[0], words[1:]...)
		got := reply.String()
		if err != nil {
			got = "-" + err.Error()
		}
		if got != pairs[1] {
			t.Fatalf("%s: got %s, want %s", pairs[0], got, pairs[1])
		}
	}
}

type pollResult struct {
	reply rlite.Reply
	err   error
}

func pollInBackground(ctx context.Context, c *rlite.Conn) <-chan pollResult {
	done := make(chan pollResult, 1)
	go func() {
		reply, err := c.Do(ctx, "__rlite_poll", "0")
		done <- pollResult{reply, err}
	}()
	return done
}

func TestConnSubscribesAndPolls(t *testing.T) {
	db := openForConn(t)
	sub, pub := db.Conn(), db.Conn()
	converse(t, sub,
		"__rlite_poll", "(nil)",
		"UNSUBSCRIBE", `["unsubscribe" (nil) 0]`,
		"subscribe a b", `["subscribe" "a" 1]`,
		"PSUBSCRIBE a*", `["psubscribe" "a*" 3]`,
		"PING", `["pong" ""]`)
	converse(t, pub, "PUBLISH a one", "2", "PUBSUB NUMSUB a", `["a" 1]`)
	converse(t, sub,
		"__RLITE_POLL", `["subscribe" "b" 2]`,
		"__rlite_poll", `["message" "a" "one"]`,
		"UNSUBSCRIBE", `["unsubscribe" "a" 2]`,
		"__rlite_poll 0", `["unsubscribe" "b" 1]`,
		"__rlite_poll 9223372036854775807", `["pmessage" "a*" "a" "one"]`,
		"__rlite_poll", "(nil)",
		"__rlite_poll -1", "-ERR timeout is negative",
		"__rlite_poll 1.5", "-ERR timeout is not an integer or out of range",
		"__rlite_poll 1 2", "-ERR wrong number of arguments for '__rlite_poll' command")
}

func TestConnReplies(t *testing.T) {
	converse(t, openForConn(t).Conn(),
		"GET k", "-ERR unknown command 'GET', with args beginning with: 'k' ",
		"MULTI", "OK", "PUBLISH a 1", "QUEUED", "SELECT x", "QUEUED",
		"EXEC", `[0 (error) "ERR value is not an integer or out of range"]`,
		"CLIENT REPLY OFF", "(nil)", "PING", "(nil)", "CLIENT REPLY ON", "OK",
		"HELLO 3", `["server" "redis" "version" "7.0.15" "proto" 3 "id" 1 "mode" "standalone" "role" "master" "modules" []]`,
		"INFO cluster", `"# Cluster\r\ncluster_enabled:0\r\n"`,
		"SUBSCRIBE a", `["subscribe" "a" 1]`, "PUBLISH a own", "1", "__rlite_poll", `["message" "a" "own"]`,
		"QUIT", "OK", "PING", "-"+rlite.ErrClosed.Error())
}

func TestConnErrorsHaveTheirCause(t *testing.T) {
	db := openForConn(t, rlite.WithMaxMessageSize(100), rlite.WithInboxLimit(100))
	sub, pub := db.Conn(), db.Conn()
	_, err := pub.Do(t.Context(), "PUBLISH", "a", strings.Repeat("x", 101))
	if refusal, ok := errors.AsType[*rlite.CommandError](err); !ok || !errors.Is(err, rlite.ErrMessageTooLarge) || !strings.HasPrefix(refusal.Text, "ERR ") {
		t.Errorf("a large message: %v", err)
	}
	converse(t, sub, "SUBSCRIBE a", `["subscribe" "a" 1]`)
	converse(t, pub, "PUBLISH a "+strings.Repeat("x", 100), "0")
	if _, err := sub.Do(t.Context(), "__rlite_poll", "0"); !errors.Is(err, pubsub.ErrOverflow) {
		t.Errorf("a full inbox: %v", err)
	}
}

func TestPollTimeoutIsInMicroseconds(t *testing.T) {
	c := openForConn(t).Conn()
	for _, first := range [][2]string{{"PING", "PONG"}, {"SUBSCRIBE a", `["subscribe" "a" 1]`}} {
		began := time.Now()
		converse(t, c, first[0], first[1], "__rlite_poll 50000", "(nil)")
		if took := time.Since(began); took < 50*time.Millisecond || took > 40*time.Second {
			t.Errorf("after %s it waited %v", first[0], took)
		}
	}
}

func TestAWaitingPollSeesLaterCommands(t *testing.T) {
	db := openForConn(t)
	for range 50 {
		c := db.Conn()
		done := pollInBackground(t.Context(), c)
		converse(t, c, "SUBSCRIBE a", `["subscribe" "a" 1]`)
		converse(t, db.Conn(), "PUBLISH a hi", "1", "QUIT", "OK")
		if got := <-done; got.reply.String() != `["message" "a" "hi"]` {
			t.Fatalf("got %v, %v", got.reply, got.err)
		}
		done = pollInBackground(t.Context(), c)
		converse(t, c, "SUBSCRIBE b c", `["subscribe" "b" 2]`)
		if got := <-done; got.reply.String() != `["subscribe" "c" 3]` {
			t.Fatalf("got %v, %v", got.reply, got.err)
		}
		converse(t, c, "QUIT", "OK")
	}
}

func TestEveryWaitInDoEnds(t *testing.T) {
	waits := map[string]func(context.Context, *rlite.DB, *rlite.Conn) error{
		"poll": func(ctx context.Context, _ *rlite.DB, c *rlite.Conn) error { return (<-pollInBackground(ctx, c)).err },
		"subscribed poll": func(ctx context.Context, _ *rlite.DB, c *rlite.Conn) error {
			if _, err := c.Do(ctx, "SUBSCRIBE", "a"); err != nil {
				return err
			}
			return (<-pollInBackground(ctx, c)).err
		},
		"blocked publish": func(ctx context.Context, db *rlite.DB, c *rlite.Conn) error {
			full, err := db.NewSubscriber(ctx, pubsub.WithInboxLimit(1), pubsub.WithOverflow(pubsub.Block))
			if err == nil {
				err = full.Subscribe(ctx, "a")
			}
			for err == nil {
				_, err = c.Do(ctx, "PUBLISH", "a", "x")
			}
			return err
		},
	}
	for name, wait := range waits {
		for _, ending := range []string{"context", "Conn.Close", "DB.Close"} {
			db := openForConn(t)
			c := db.Conn()
			ctx, cancel := context.WithCancel(t.Context())
			end, want := cancel, context.Canceled
			if ending != "context" {
				closer := map[string]io.Closer{"Conn.Close": c, "DB.Close": db}[ending]
				end, want = func() { _ = closer.Close() }, rlite.ErrClosed
			}
			ended := make(chan struct{})
			time.AfterFunc(10*time.Millisecond, func() {
				defer close(ended)
				end()
			})
			if err := wait(ctx, db, c); !errors.Is(err, want) {
				t.Errorf("%s ended by %s: %v", name, ending, err)
			}
			<-ended
			cancel()
		}
	}
}

func TestClosingTheDatabaseClosesDialledConnections(t *testing.T) {
	db := openForConn(t)
	conn, err := db.Dial(t.Context(), "tcp", "ignored")
	if err != nil {
		t.Fatal(err)
	}
	if _, err := io.WriteString(conn, "SUBSCRIBE a\r\n"); err != nil { // and never read
		t.Fatal(err)
	}
	if err := db.Close(); err != nil {
		t.Fatal(err)
	}
	if _, err := io.ReadAll(conn); err != nil {
		t.Errorf("reading to the end: %v", err)
	}
	if _, err := db.Dial(t.Context(), "", ""); !errors.Is(err, rlite.ErrClosed) {
		t.Errorf("Dial: %v", err)
	}
	if _, err := db.Conn().Do(t.Context(), "PING"); !errors.Is(err, rlite.ErrClosed) {
		t.Errorf("Do: %v", err)
	}
}
