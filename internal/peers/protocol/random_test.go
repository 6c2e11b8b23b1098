package protocol

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/transcript"
	"github.com/rlitego/rlite-go/internal/wire/resp"
)

var seeds = flag.Int("seeds", 10, "random conversations to compare in each protocol")

func TestRandomConversationsMatchRedis(t *testing.T) {
	for _, protocol := range []int{2, 3} {
		for seed := 1; seed <= *seeds; seed++ {
			t.Run(fmt.Sprintf("resp%d/seed%d", protocol, seed), func(t *testing.T) {
				want := record(t, randomScript(uint64(seed), protocol, 500))
				ours := serve(t, tempDB(t), want.Password)
				must(t, want.Replay(func() (net.Conn, error) { return net.Dial("tcp", ours.addr) }))
			})
		}
	}
}

const (
	connections = 4
	// goodbye turns replies on first: Redis closes only after writing something.
	goodbye = "RESET\r\nQUIT\r\n"
)

var (
	channels = []string{"a", "b", "news.1", "news.2", "", "with space", "\x00\xff", "[a]", "*"}
	patterns = []string{"*", "a", "news.*", "news.[12]", "?", "[^a]*", `\[a\]`, "", "[", "*\xff"}
	words    = []string{"0", "1", "3", "16", "-1", "x", "a b", "", "on", "default", "secret", "setname", "auth"}

	trackingOptions = []string{"OPTIN", "OPTOUT", "BCAST", "NOLOOP", "PREFIX", "REDIRECT", "9999"}
)

// A generator writes a conversation. It keeps clear of a place where the
// two servers differ on purpose: Redis 7.0 puts a client's own messages inside
// the array that answers its EXEC. So connection 0 never subscribes, and only
// its transactions publish.
type generator struct {
	*rand.Rand
	protocol string
	password string
	conn     int
	sent     int // numbers the payloads, so that each is distinct
}

func randomScript(seed uint64, protocol, steps int) transcript.Transcript {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, uint64(protocol))), protocol: strconv.Itoa(protocol)}
	if seed%3 == 2 {
		g.password = "secret"
	}
	script := transcript.Transcript{Password: g.password}
	for g.conn = range connections {
		script.Steps = append(script.Steps, transcript.Step{Conn: g.conn, Send: g.greeting()})
	}
	for range steps {
		script.Steps = append(script.Steps, g.step())
	}
	for conn := range connections {
		script.Steps = append(script.Steps, transcript.Step{Conn: conn, Send: goodbye})
	}
	script.Steps[0].Comment = fmt.Sprintf("# Random commands from seed %d, mostly in RESP%d.\n", seed, protocol)
	return script
}

func (g *generator) greeting() string {
	return g.encode("HELLO", g.protocol, "AUTH", "default", "secret")
}

func (g *generator) step() transcript.Step {
	g.conn = g.IntN(connections)
	step := transcript.Step{Conn: g.conn}
	switch n := g.IntN(100); {
	case n < 1:
		step.Send = goodbye
	case n < 4:
		step.Send = g.encode("RESET")
	case n < 12:
		step.Send = g.encode("RESET") + g.greeting()
	case n < 17:
		step.Send, step.Unordered = g.encode(g.pick("UNSUBSCRIBE", "PUNSUBSCRIBE", "SUNSUBSCRIBE")), true
	case n < 22:
		step.Send, step.Unordered = g.encode(append([]string{"PUBSUB", g.pick("CHANNELS", "SHARDCHANNELS")}, g.some(patterns, 0, 2)...)...), true
	case n < 32:
		step.Send = g.encode("MULTI")
		for range g.IntN(5) {
			step.Send += g.encode(g.command(g.conn == 0)...)
		}
		step.Send += g.encode(g.pick("EXEC", "EXEC", "EXEC", "DISCARD", "RESET"))
	default:
		for range 1 + g.IntN(4) {
			step.Send += g.encode(g.command(true)...)
		}
	}
	return step
}

func (g *generator) command(mayPublish bool) []string {
	with := func(args []string, name ...string) []string { return append(name, args...) }
	for {
		switch n := g.IntN(100); {
		case n < 35 && mayPublish:
			g.sent++
			return []string{g.pick("PUBLISH", "PUBLISH", "SPUBLISH"), g.pick(channels...), "m" + strconv.Itoa(g.sent)}
		case n < 35, n < 63 && g.conn == 0:
		case n < 45:
			return with(g.some(channels, 0, 3), g.pick("SUBSCRIBE", "SUBSCRIBE", "SSUBSCRIBE"))
		case n < 53:
			return with(g.some(patterns, 0, 3), "PSUBSCRIBE")
		case n < 58:
			return with(g.some(channels, 1, 3), g.pick("UNSUBSCRIBE", "SUNSUBSCRIBE"))
		case n < 63:
			return with(g.some(patterns, 1, 3), "PUNSUBSCRIBE")
		case n < 68:
			return with(g.some(channels, 0, 3), "PUBSUB", g.pick("NUMSUB", "SHARDNUMSUB"))
		case n < 71:
			return []string{"PUBSUB", g.pick("NUMPAT", "NUMPAT", "HELP", "NOPE")}
		case n < 77:
			return []string{"CLIENT", "REPLY", g.pick("ON", "ON", "ON", "OFF", "SKIP", "SKIP", "x")}
		case n < 82:
			return with(g.some(words, 0, 1), "CLIENT", g.pick("SETNAME", "GETNAME", "NOPE"))
		case n < 85:
			return with(g.some(words, 0, 3), "HELLO", g.pick(g.protocol, g.protocol, "2", "3", "4", "x"))
		case n < 87:
			return with(g.some(words, 0, 2), "PING")
		case n < 91:
			return with(g.some(trackingOptions, 0, 2), "CLIENT", "TRACKING", g.pick("ON", "ON", "OFF", "x"))
		case n < 92:
			return []string{"CLIENT", "CACHING", g.pick("YES", "NO", "x")}
		case n < 93:
			return []string{"CLIENT", "GETREDIR"}
		default:
			return with(g.some(words, 0, 1), g.pick("ECHO", "SELECT", "AUTH", "EXEC", "DISCARD", "PUBLISH", "NOPE"))
		}
	}
}

// encode writes a command as an array or inline, in any letter case.
func (g *generator) encode(args ...string) string {
	args[0] = g.pick(args[0], strings.ToLower(args[0]), args[0][:1]+strings.ToLower(args[0][1:]))
	if g.IntN(2) == 0 {
		var w resp.Writer
		w.Request(args...)
		return string(w.Buf)
	}
	line := args[0]
	for _, arg := range args[1:] {
		line += " " + strconv.Quote(arg)
	}
	return line + g.pick("\r\n", "\n")
}

func (g *generator) pick(from ...string) string { return from[g.IntN(len(from))] }

func (g *generator) some(from []string, least, most int) []string {
	picked := make([]string, least+g.IntN(most-least+1))
	for i := range picked {
		picked[i] = g.pick(from...)
	}
	return picked
}
