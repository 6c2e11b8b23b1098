package protocol

import (
	"bufio"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/transcript"
	"github.com/rlitego/rlite-go/internal/wire/resp"
)

// oddRequests are faults that random damage is unlikely to make.
var oddRequests = []string{
	"*1\r\n\nping\r\n", "*1\r\n\rping\r\n", "*1\r\n\xffping\r\n", "*1\r\n%s\r\n", "*1\r\n+PING\r\n", "*1\r\n*1\r\n$4\r\nping\r\n",
	"*-9223372036854775808\r\nping\r\n", "*-9223372036854775809\r\n", "*2147483648\r\n", "*11\r\n", "*-0\r\n", "*+1\r\n", "*\r\n", "* 1\r\n",
	"*1\r\n$16385\r\n", "*1\r\n$9223372036854775808\r\n", "*1\r\n$-0\r\n", "*1\r\n$\r\n", "*1\r\n$0\r\n\r\n", "*1\n$4\nping\n",
	"*2\r\n$4\r\na\r\nb\r\n$5\r\n\r\n+OK\r\n", "*2\r\n$3\r\na\x00b\r\n$3\r\nc\x00d\r\n",
	`"a\r\nb" "c\nd"` + "\r\n", `client "a\nb"` + "\r\n", `pubsub "a\r\nb" c` + "\r\n", `hello 3 "a\nb"` + "\r\n", `client list type "a\nb"` + "\r\n",
	`pubsub channels a "b\nc"` + "\r\n", `multi` + "\r\n" + `exec "a\nb"` + "\r\n", `"ping\x00" a` + "\r\n", `"" ""` + "\r\n", "client|id\r\n", "pubsub|numpat x\r\n",
	"\vping\f\r\n", "echo a\vb\r\n", "echo \"a\"\vb\r\n", "ping\r\r\n", "echo \xa0\x85\r\n", "echo 'a\\\r\n", "echo \"a\\\r\n", "echo \"\\x4\"\r\n",
	strings.Repeat("x", 200) + " " + strings.Repeat("y ", 100) + "\r\n", "post\r\nping\r\n", "HOST: a\r\n",
	strings.Repeat("x", 64<<10), strings.Repeat("x", 64<<10+1), "*" + strings.Repeat("1", 64<<10), "*1\r\n$" + strings.Repeat("1", 64<<10),
}

// damagedRequests returns valid requests with one or two bytes changed, added or removed. There is
// no NUL among those bytes, because Redis never gets past one in a line.
func damagedRequests(count int) (all []string) {
	const alphabet = "*$\r\n\r\n\"\"''\\ \t\v-+019x\xff"
	valid := []string{
		"*2\r\n$4\r\nECHO\r\n$2\r\nhi\r\n", "*3\r\n$7\r\nPUBLISH\r\n$1\r\na\r\n$10\r\nline\r\nline\r\n", "*0\r\n*1\r\n$4\r\nPING\r\n",
		`ECHO "a\x41\n\"b"` + "\r\n", `PUBLISH 'a\'b' c"d e"` + "\n",
	}
	random := rand.New(rand.NewPCG(1, 1))
	for range count {
		text := valid[random.IntN(len(valid))]
		for range 1 + random.IntN(2) {
			at, from := random.IntN(len(text)), random.IntN(len(alphabet))
			text = text[:at] + alphabet[from:from+random.IntN(2)] + text[at+random.IntN(2):]
		}
		all = append(all, text+"PING\r\n")
	}
	return all
}

// TestMalformedRequestsMatchRedis sends each request on a new connection, and compares the
// replies and whether the connection stays open.
func TestMalformedRequestsMatchRedis(t *testing.T) {
	for name, password := range map[string]string{"open": "", "before AUTH": "secret"} {
		t.Run(name, func(t *testing.T) {
			script := transcript.Transcript{Password: password}
			for i, request := range append(damagedRequests(50**seeds), oddRequests...) {
				script.Steps = append(script.Steps, transcript.Step{Conn: i, Send: request})
			}
			ours := serve(t, tempDB(t), password)
			control := ours.dial(t)
			in := bufio.NewReader(control)
			ask := func(args ...string) string {
				send(t, control, args...)
				reply, err := resp.ReadValue(in)
				must(t, err)
				return reply.Text
			}
			ask("AUTH", password)
			for _, step := range record(t, script).Steps {
				var want string
				for _, reply := range step.Replies {
					want += reply.Bytes
				}
				conn := ours.dial(t)
				_, err := io.WriteString(conn, step.Send)
				must(t, err)
				ask("PUBLISH", "a", "") // the server has handled the request by then
				closed := strings.Contains(ask("INFO", "clients"), "connected_clients:1\r")
				must(t, conn.CloseWrite())
				got, err := io.ReadAll(conn)
				if err != nil || string(got) != want || closed != step.Closed {
					t.Errorf("%.100q: got %q, closed %t, %v; Redis gives %q, closed %t", step.Send, got, closed, err, want, step.Closed)
				}
				must(t, conn.Close())
			}
		})
	}
}

// dial connects until the test ends.
func (s served) dial(t *testing.T) *net.TCPConn {
	conn, err := net.Dial("tcp", s.addr)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(waitLimit)))
	return conn.(*net.TCPConn)
}
