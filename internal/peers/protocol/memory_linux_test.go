package protocol

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/rlitego/rlite-go/internal/peers/servers"
)

// peakMemory returns the most memory that the server has had resident, in MiB.
func (s served) peakMemory(t *testing.T) int {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.pid))
	must(t, err)
	kib, err := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
	must(t, err)
	return kib >> 10
}

func TestALargeMessageIsHeldOnce(t *testing.T) {
	t.Run("file", func(t *testing.T) { sendLargeMessage(t, serve(t, tempDB(t), "")) })
	t.Run("redis", func(t *testing.T) { sendLargeMessage(t, serve(t, servers.Redis(t, servers.RedisConfig{}).URL(), "")) })
}

func sendLargeMessage(t *testing.T, ours served) {
	const subscribers, size = 30, 16 << 20
	var conns []io.Reader
	for range subscribers {
		conn := ours.dial(t)
		send(t, conn, "SUBSCRIBE", "a")
		expectBytes(t, conn, "*3\r\n$9\r\nsubscribe\r\n$1\r\na\r\n:1\r\n")
		conns = append(conns, conn)
	}
	publisher := ours.dial(t)
	send(t, publisher, "PUBLISH", "a", strings.Repeat("x", size))
	expectBytes(t, publisher, fmt.Sprintf(":%d\r\n", subscribers))
	for _, conn := range conns {
		_, err := io.CopyN(io.Discard, conn, size)
		must(t, err)
	}
	peak := ours.peakMemory(t)
	if t.Logf("%d MiB", peak); peak >= 300 {
		t.Error("the server took too much memory")
	}
}

func TestUnfinishedCommandsShareTheBudget(t *testing.T) {
	const clients, size = 13, 64 << 20
	ours := serve(t, tempDB(t), "")
	unfinished := fmt.Appendf(nil, "*3\r\n$7\r\nPUBLISH\r\n$1\r\na\r\n$%d\r\n%s", size, make([]byte, size-1))
	var writers sync.WaitGroup
	for range clients {
		conn := ours.dial(t)
		writers.Go(func() { _, _ = conn.Write(unfinished) }) // it fails if the client is dropped
	}
	writers.Wait()
	modest := ours.dial(t)
	send(t, modest, "PUBLISH", "a", "x")
	expectBytes(t, modest, ":0\r\n")
	peak := ours.peakMemory(t)
	if t.Logf("%d MiB", peak); peak >= 2*256 {
		t.Error("the server took twice its budget")
	}
}
