package server_test

import (
	"bufio"
	"context"
	"io"
	"net"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/internal/wire/server"
	"github.com/rlitego/rlite-go/rlite"
)

// dialBarbershop serves a new database on loopback, and connects to it.
func dialBarbershop(t *testing.T) (*rlite.DB, *net.TCPConn) {
	db, ln := dbtest.New(t, rlite.WithJournalSize(256<<10)), dbtest.Must(server.Listen("127.0.0.1:0", server.Policy{}))
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan error)
	go func() {
		done <- server.Serve(ctx, server.Options{}, server.Endpoint{Listener: ln, Protocol: server.NewBarbershop(db.PriorityQueue("default"), "v1 (test)")})
	}()
	conn := dbtest.Must(net.DialTCP("tcp", nil, ln.Addr().(*net.TCPAddr)))
	dbtest.OK(conn.SetDeadline(time.Now().Add(testproc.Patience)))
	t.Cleanup(func() {
		conn.Close()
		stop()
		dbtest.OK(<-done)
	})
	return db, conn
}

func TestBarbershopReplies(t *testing.T) {
	const number = " must be a whole number from 0 to 4294967295"
	const tooLong = "the line is longer than 1024 bytes"
	// In the replies, | stands for CRLF.
	for name, c := range map[string]struct{ requests, replies string }{
		"lower case":    {"next\r\nupdate 1 5\r\nupdate 2 7\r\nupdate 1 2\r\nnext\r\nnext\r\nnext\r\n", "-1|OK|OK|OK|2|1|-1|"},
		"upper case":    {"PEEK\r\nUPDATE 1 5\r\nSCORE 1\r\nSCORE 2\r\nPEEK\r\nNEXT\r\nNEXT\r\n", "+-1|+OK|+5|+-1|+1|+1|+-1|"},
		"bare LF":       {"update  4294967295\t0 \nNEXT\n", "OK|+4294967295|"},
		"unknown":       {"peek\r\n\r\nNext\r\n\x00\xff\r\n12\r\nFLUSH\r\n", "ERROR|ERROR|ERROR|ERROR|ERROR|-ERROR unknown command|"},
		"bad arguments": {"update 1\nnext 1\nstats x\nSCORE\n", "CLIENT_ERROR the priority is missing|CLIENT_ERROR too many arguments|CLIENT_ERROR too many arguments|-ERROR the item id is missing|"},
		"bad numbers":   {"update -1 1\nupdate 1 4294967296\nUPDATE 0x1 1\nnext\n", "CLIENT_ERROR the item id" + number + "|CLIENT_ERROR the priority" + number + "|-ERROR the item id" + number + "|-1|"},
		"overflow":      {"update 1 4294967295\nupdate 1 1\nUPDATE 1 1\nSCORE 1\n", "OK|CLIENT_ERROR priority would overflow|-ERROR priority would overflow|+4294967295|"},
		"line limit":    {"next" + strings.Repeat(" ", 1020) + "\r\nNEXT" + strings.Repeat(" ", 1021) + "\n", "-1|-ERROR " + tooLong + "|"},
		"huge line":     {strings.Repeat("update 1 1 ", 100_000) + "\nnext\n", "CLIENT_ERROR " + tooLong + "|-1|"},
		"cut short":     {"next\r\nupdate 1 12", "-1|"},
		"HTTP":          {"POST / HTTP/1.1\r\n\r\nupdate 1 1\r\n", "-ERROR this is not an HTTP server|"},
		"long pipeline": {strings.Repeat("update 9 1\r\n", 20_000) + "SCORE 9\r\n", strings.Repeat("OK|", 20_000) + "+20000|"},
		"INFO":          {"update 1 5\nupdate 2 5\nINFO\nINFO x\n", "OK|OK|uptime:N|version:v1_(test)|updates:2|items:2|pools:1|-ERROR too many arguments|"},
		"confirm":       {"reserve\nupdate 1 5\nreserve\nnext\nconfirm 2\nconfirm 1\nconfirm 1\nSCORE 1\n", "-1|OK|1|-1|-1|OK|-1|+-1|"},
		"release":       {"UPDATE 1 5\nRESERVE\nRELEASE\nRELEASE 1\nCONFIRM 1\nNEXT\n", "+OK|+1|-ERROR the item id is missing|+OK|+-1|+1|"},
		"stats": {"update 1 5\nupdate 2 5\nUPDATE 3 1\nupdate 3 1\nstats\n",
			"OK|OK|+OK|OK|STAT uptime N|STAT version v1_(test)|STAT updates 4|STAT items 3|STAT items_gc 3|STAT pools 2|STAT pools_gc 2|END|"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			_, conn := dialBarbershop(t)
			go func() { // a failure shows in the replies
				_, _ = io.WriteString(conn, c.requests)
				_ = conn.CloseWrite()
			}()
			got := strings.ReplaceAll(string(dbtest.Must(io.ReadAll(conn))), "\r\n", "|")
			if got = regexp.MustCompile(`(uptime.)\d+`).ReplaceAllString(got, "${1}N"); got != c.replies {
				t.Errorf("got %.300q, want %.300q", got, c.replies)
			}
		})
	}
}

func TestBarbershopAnswersBeforeItWaits(t *testing.T) {
	db, conn := dialBarbershop(t)
	in := bufio.NewReader(conn)
	exchange := func(text, want string) {
		t.Helper()
		dbtest.Must(io.WriteString(conn, text))
		if got, err := in.ReadString('\n'); got != want {
			t.Fatalf("got %q, %v; want %q", got, err, want)
		}
	}
	exchange("update 1 1\r\nne", "OK\r\n")
	exchange("xt\r\n", "1\r\n")
	exchange(strings.Repeat("x", 5000), "CLIENT_ERROR the line is longer than 1024 bytes\r\n")
	dbtest.OK(db.Close())
	exchange("\nnext\r\n", "SERVER_ERROR priority queue \"default\": closed\r\n")
	if rest, err := io.ReadAll(in); len(rest) > 0 || err != nil {
		t.Errorf("after a severe error: %q, %v", rest, err)
	}
}

func TestBarbershopReservationsEndWithTheirConnection(t *testing.T) {
	db, conn := dialBarbershop(t)
	dbtest.Must(io.WriteString(conn, "update 1 5\nupdate 2 4\nreserve\nreserve\nconfirm 2\n"))
	dbtest.Must(io.ReadFull(conn, make([]byte, len("OK\r\nOK\r\n1\r\n2\r\nOK\r\n"))))

	other := dbtest.Must(net.DialTCP("tcp", nil, conn.RemoteAddr().(*net.TCPAddr)))
	defer other.Close()
	dbtest.Must(io.WriteString(other, "confirm 1\nrelease 1\nnext\n"))
	dbtest.OK(other.CloseWrite())
	if got := string(dbtest.Must(io.ReadAll(other))); got != "-1\r\n-1\r\n-1\r\n" {
		t.Errorf("another client got %q", got)
	}

	dbtest.OK(conn.Close())
	queue, ctx := db.PriorityQueue("default"), dbtest.Context(t)
	if item := dbtest.Must(queue.Next(ctx)); item.ID != 1 || item.Priority != 5 || dbtest.Must(queue.Len(ctx)) != 0 {
		t.Errorf("%v came back, or not only that", item)
	}
}
