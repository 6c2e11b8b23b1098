package protocol

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/rlitego/rlite-go/internal/peers/servers"
	"github.com/rlitego/rlite-go/internal/testkit/transcript"
)

var rewrite = flag.Bool("record", false, "write Redis's replies into the transcripts")

const transcripts = "../../../testdata/redis"

// TestTranscriptsAreRedis checks that the transcripts which the main module
// replays hold what Redis really says.
func TestTranscriptsAreRedis(t *testing.T) {
	if *rewrite {
		for _, protocol := range []int{2, 3} {
			path := filepath.Join(transcripts, fmt.Sprintf("random-resp%d.txt", protocol))
			must(t, os.WriteFile(path, []byte(randomScript(0, protocol, 200).String()), 0o644))
		}
	}
	paths, err := filepath.Glob(filepath.Join(transcripts, "*.txt"))
	if err != nil || len(paths) == 0 {
		t.Fatalf("no transcripts: %v", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			text, err := os.ReadFile(path)
			must(t, err)
			kept, err := transcript.Parse(string(text))
			must(t, err)
			fresh := record(t, kept)
			if *rewrite {
				must(t, os.WriteFile(path, []byte(fresh.String()), 0o644))
				return
			}
			for i, step := range fresh.Steps {
				same := func(a, b transcript.Reply) bool {
					return a.Conn == b.Conn && step.Canonical(a.Bytes) == step.Canonical(b.Bytes)
				}
				if was := kept.Steps[i]; !slices.EqualFunc(step.Replies, was.Replies, same) || step.Closed != was.Closed {
					t.Fatalf("step %d: Redis gives %#v, the file has %#v", i+1, step, was)
				}
			}
		})
	}
}

// record sends a script's steps to a new redis-server, and returns them with
// what came back.
func record(t *testing.T, script transcript.Transcript) transcript.Transcript {
	redis := servers.Redis(t, servers.RedisConfig{Args: []string{"--requirepass", script.Password}})
	dial := func() *net.UnixConn {
		conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: redis.Addr()})
		must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	control, conns := dial(), map[int]*net.UnixConn{}
	script.Steps = slices.Clone(script.Steps)
	for i := range script.Steps {
		step := &script.Steps[i]
		if conns[step.Conn] == nil {
			conns[step.Conn] = dial()
		}
		_, err := io.WriteString(conns[step.Conn], step.Send)
		must(t, err)
		// Redis has one thread, and a round trip is a turn of its loop. Accepting,
		// reading, writing and closing take a turn each at most.
		// So does each 16 KiB of a long request.
		for range 5 + len(step.Send)/(16<<10) {
			_, err := io.WriteString(control, "PING\r\n")
			must(t, err)
			_, err = control.Read(make([]byte, 100))
			must(t, err)
		}
		step.Replies, step.Closed = nil, false
		for _, n := range slices.Sorted(maps.Keys(conns)) {
			data, closed := arrived(t, conns[n])
			if data != "" {
				step.Replies = append(step.Replies, transcript.Reply{Conn: n, Bytes: data})
			}
			if closed {
				step.Closed = true
				delete(conns, n)
			}
		}
	}
	return script
}

// arrived reads what is in a socket, without waiting for more.
func arrived(t *testing.T, conn *net.UnixConn) (data string, closed bool) {
	raw, err := conn.SyscallConn()
	must(t, err)
	must(t, raw.Read(func(fd uintptr) bool {
		for buf := make([]byte, 4096); !closed; {
			n, err := syscall.Read(int(fd), buf)
			if errors.Is(err, syscall.EAGAIN) {
				break
			}
			data, closed = data+string(buf[:max(n, 0)]), n <= 0
		}
		return true
	}))
	return data, closed
}
