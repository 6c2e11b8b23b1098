package command_test

import (
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rlitego/rlite-go/internal/wire/command"
	"github.com/rlitego/rlite-go/rlite"
)

// TestMessagesStayBetweenConfirmations subscribes and unsubscribes under a steady
// publisher. Every message that the publisher counted must arrive, in order, and
// while the client knows itself subscribed.
func TestMessagesStayBetweenConfirmations(t *testing.T) {
	db := open(t)
	c := serve(t, db, command.Config{}).dial()
	var counted, received []string
	stop := make(chan struct{})
	var publisher sync.WaitGroup
	publisher.Go(func() {
		for i := 0; ; i++ {
			select {
			case <-stop:
				return
			default:
			}
			if i%200 == 0 {
				time.Sleep(100 * time.Microsecond) // so that the client keeps up
			}
			if n, err := db.Publish(t.Context(), "a", []byte(strconv.Itoa(i))); err != nil {
				return
			} else if n == 1 {
				counted = append(counted, "message a "+strconv.Itoa(i))
			}
		}
	})
	defer publisher.Wait()
	finish := sync.OnceFunc(func() { close(stop) })
	defer finish()
	for round := range 20 {
		c.do("subscribe a", "subscribe a 1")
		received = append(received, c.next())
		leave := [][2]string{{"unsubscribe", "unsubscribe a 0"}, {"reset", "RESET"}}[round%2]
		c.do(leave[0])
		for got := c.next(); got != leave[1] && got != "closed"; got = c.next() {
			received = append(received, got)
		}
		c.do("ping", "PONG")
	}
	finish()
	publisher.Wait()
	if strings.Join(received, ",") != strings.Join(counted, ",") {
		t.Errorf("received %d messages, and they are not the %d counted", len(received), len(counted))
	}
}

func TestAClientThatStopsReadingIsCutOffAlone(t *testing.T) {
	f := serve(t, open(t, rlite.WithInboxLimit(1<<20)), command.Config{})
	stalled, reader, pub := f.dial(), f.dial(), f.dial()
	stalled.do("subscribe a", "subscribe a 1")
	reader.do("subscribe a", "subscribe a 1")
	payload := strings.Repeat("x", 100<<10)
	for sent, count := 0, "2"; count == "2"; sent++ {
		if sent == 1000 {
			t.Fatal("100 MB went to a client that reads nothing")
		}
		pub.send(request("publish", "a", payload))
		count = pub.next()
		reader.expect("message a " + payload)
	}
	f.expectDropped("inbox was full")
	_, err := io.Copy(io.Discard, stalled)
	must(t, err)
	pub.do("publish a more", "1")
	reader.expect("message a more")
}

func TestACutOffClientFirstGetsWhatFitted(t *testing.T) {
	f := serve(t, open(t, rlite.WithInboxLimit(200)), command.Config{})
	sub := f.dial()
	sub.do("subscribe a", "subscribe a 1")
	f.dial().do("publish a fits;ping;publish a "+strings.Repeat("x", 200), "1", "PONG", "0")
	sub.expect("message a fits", "closed")
	f.expectDropped("inbox was full")
}

func TestAWholePipelineMayComeBeforeAnyRead(t *testing.T) {
	f := serve(t, open(t), command.Config{})
	text := strings.Repeat("x", 100<<10)
	for _, c := range []*client{f.dial(), f.pipe()} {
		c.send(strings.Repeat(request("echo", text), 150))
		if half, ok := c.Conn.(*net.TCPConn); ok {
			must(t, half.CloseWrite())
		}
		for range 150 {
			c.expect(text)
		}
	}
}

func TestUnreadRepliesAreBounded(t *testing.T) {
	f := serve(t, open(t), command.Config{MaxOutput: 1000, Stall: time.Millisecond})
	c := f.pipe()
	for range 1000 {
		if _, err := io.WriteString(c, "ping\r\n"); err != nil {
			f.expectDropped("does not read")
			return
		}
	}
	t.Error("the server kept 1000 replies")
}

func TestALargeMessageIsNotAnUnreadReply(t *testing.T) {
	db := open(t)
	f := serve(t, db, command.Config{MaxOutput: 1000, Stall: time.Millisecond})
	sub, payload := f.pipe(), strings.Repeat("x", 200<<10)
	sub.do("subscribe a", "subscribe a 1")
	_, err := db.Publish(t.Context(), "a", []byte(payload))
	must(t, err)
	// The stall timeout for unread replies passes, as another client shows.
	f.pipe().send(request("echo", payload))
	f.expectDropped("does not read")
	sub.expect("message a " + payload)
}

func TestRequestLimits(t *testing.T) {
	f := serve(t, open(t), command.Config{MaxBulk: 10, MaxArgs: 3})
	for raw, want := range map[string]string{
		request("echo", "12345678901"): "invalid bulk length",
		request("echo", "1", "2", "3"): "invalid multibulk length",
	} {
		c := f.dial()
		c.send(request("publish", "a", "1234567890") + raw + request("ping"))
		c.expect("0", "ERR Protocol error: "+want, "closed")
		f.expectDropped(want)
	}
}

func TestATransactionIsBounded(t *testing.T) {
	const mebibytes = 65 // MaxBulk and the slack
	c := serve(t, open(t), command.Config{MaxBulk: 1 << 20}).dial()
	c.do("multi", "OK")
	large := request("publish", "a", strings.Repeat("x", 1<<20))
	for range mebibytes - 1 {
		c.send(large)
		c.expect("QUEUED")
	}
	c.send(large)
	c.do("exec;ping", fmt.Sprintf("ERR transaction is larger than %d bytes", mebibytes<<20), "EXECABORT...", "PONG")
}

func TestBytesBeforeAuthAreBounded(t *testing.T) {
	f := serve(t, open(t), command.Config{Password: "secret"})
	for _, filler := range []string{"\r\n", "*0\r\n"} {
		c := f.dial()
		c.send(strings.Repeat(filler, 64<<10/len(filler)+1))
		c.expect("ERR Protocol error: too big...", "closed")
		f.expectDropped("too big")
	}
	// What follows AUTH in the same write is not held to the limit.
	c, text := f.dial(), strings.Repeat("x", 200<<10)
	c.send("auth secret\r\n" + request("echo", text))
	c.expect("OK", text)
}

func TestTimeBeforeAuthIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, nil, command.Config{Password: "secret", AuthTimeout: time.Second})
		member, guest := f.pipe(), f.pipe()
		member.do("auth secret", "OK")
		guest.expect("closed")
		f.expectDropped("did not authenticate")
		member.do("ping;reset", "PONG", "RESET", "closed")
		f.expectDropped("did not authenticate")
	})
}

func TestHTTPRunsNothing(t *testing.T) {
	f := serve(t, open(t), command.Config{})
	sub := f.dial()
	sub.do("subscribe a", "subscribe a 1")
	for _, head := range []string{"POST / HTTP/1.1;Host: localhost", "PUT /x HTTP/1.0", "GET / HTTP/1.1"} {
		f.dial().do(head+";;publish a smuggled", "closed")
		f.expectDropped("HTTP")
	}
	f.dial().do("publish a HTTP/1.1", "1")
	sub.expect("message a HTTP/1.1")
}

func TestShutdownDeliversWhatWasCounted(t *testing.T) {
	db := open(t)
	f := serve(t, db, command.Config{})
	sub := f.dial()
	sub.do("subscribe a", "subscribe a 1")
	payload := strings.Repeat("x", 10<<10)
	for range 1000 {
		_, err := db.Publish(t.Context(), "a", []byte(payload))
		must(t, err)
	}
	f.stop()
	for range 1000 {
		sub.expect("message a " + payload)
	}
	sub.expect("closed")
	if n, err := db.Publish(t.Context(), "a", nil); n != 0 || err != nil || len(f.dropped) > 0 {
		t.Errorf("afterwards Publish = %d, %v, and %d clients were dropped", n, err, len(f.dropped))
	}
}
