package protocol

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/wire/resp"
)

func send(t *testing.T, conn net.Conn, args ...string) {
	t.Helper()
	must(t, conn.SetWriteDeadline(time.Now().Add(waitLimit)))
	var w resp.Writer
	w.Request(args...)
	_, err := conn.Write(w.Buf)
	must(t, err)
}

func expectBytes(t *testing.T, conn net.Conn, want string) {
	t.Helper()
	got := make([]byte, len(want))
	must(t, conn.SetReadDeadline(time.Now().Add(waitLimit)))
	if n, err := io.ReadFull(conn, got); err != nil || string(got) != want {
		t.Fatalf("got %q, %v; want %q", got[:n], err, want)
	}
}

// TestFiveThousandSubscribers needs a hard limit of about 16,000 open files.
func TestFiveThousandSubscribers(t *testing.T) {
	const subscribers = 5000
	path := tempDB(t)
	ours, db := serve(t, path, ""), open(t, path)
	began := time.Now()
	lap := func(what string) {
		t.Logf("%s: %v", what, time.Since(began))
		began = time.Now()
	}
	conns := make([]net.Conn, subscribers)
	for i := range conns {
		conns[i] = ours.dial(t)
		send(t, conns[i], "SUBSCRIBE", "all")
		expectBytes(t, conns[i], "*3\r\n$9\r\nsubscribe\r\n$3\r\nall\r\n:1\r\n")
	}
	lap("subscribing")
	expectAll := func(payload string) {
		for _, conn := range conns {
			expectBytes(t, conn, fmt.Sprintf("*3\r\n$7\r\nmessage\r\n$3\r\nall\r\n$%d\r\n%s\r\n", len(payload), payload))
		}
		lap("a message from the " + payload)
	}

	publisher := ours.dial(t)
	send(t, publisher, "PUBLISH", "all", "socket")
	expectBytes(t, publisher, fmt.Sprintf(":%d\r\n", subscribers))
	expectAll("socket")
	if n, err := db.Publish(testContext(t), "all", []byte("file")); n != subscribers || err != nil {
		t.Fatalf("Publish = %d, %v", n, err)
	}
	expectAll("file")

	ours.Stop(syscall.SIGTERM, waitLimit)
	must(t, ours.Wait())
	lap("shutting down")
	if left, err := os.ReadDir(filepath.Dir(path)); err != nil || len(left) > 10 {
		t.Errorf("%d files are left beside the database (%v)", len(left), err)
	}
}
