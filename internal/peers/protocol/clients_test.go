package protocol

import (
	"context"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/peers/servers"
	"github.com/rlitego/rlite-go/rlite"
)

// debianPython sees Debian's python3-redis, which a Python earlier on the PATH
// may not.
const debianPython = "/usr/bin/python3"

// TestClientLibraries runs a program for each library, with its default
// settings. Every one does the same, and prints what it sees:
//
//  1. subscribes to "news" and to the pattern "user.*";
//  2. publishes alone, in a pipeline and in a transaction;
//  3. publishes "ask" and waits for a process on the file to answer on "news";
//  4. unsubscribes, and publishes to nobody.
func TestClientLibraries(t *testing.T) {
	const want = `published 1 1 0 1 1
message news héllo
pmessage user.* user.1 a
message news b
pmessage user.* user.2 c
numsub 1
message news from the file
published 0
`
	for name, program := range map[string][]string{
		"redis-py":   {debianPython, "testdata/redis_py.py"},
		"ioredis":    {"node", "testdata/node/ioredis.js"},
		"node-redis": {"node", "testdata/node/node-redis.js"},
	} {
		for kind, password := range map[string]string{"open": "", "password": "secret"} {
			t.Run(name+"/"+kind, func(t *testing.T) {
				path := tempDB(t)
				ours := serve(t, path, password)
				answerOnce(t, open(t, path))
				cmd := exec.CommandContext(testContext(t), program[0], program[1], ours.port, password)
				if got, err := cmd.CombinedOutput(); err != nil || string(got) != want {
					t.Errorf("%v (see the package comment for what to install); it printed:\n%s\nwant:\n%s", err, got, want)
				}
			})
		}
	}
}

// answerOnce waits, as a process on the file, for a message on "ask".
func answerOnce(t *testing.T, db *rlite.DB) {
	ctx := testContext(t)
	sub, err := db.Subscribe(ctx, "ask")
	must(t, err)
	done := make(chan struct{})
	t.Cleanup(func() { <-done })
	go func() {
		defer close(done)
		_, err := sub.Receive(ctx)
		if err == nil {
			_, err = db.Publish(context.WithoutCancel(ctx), "news", []byte("from the file"))
		}
		if err != nil {
			t.Errorf("answering the client: %v", err)
		}
	}()
}

func redisCLI(t *testing.T, port string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(testContext(t), "redis-cli", append([]string{"-h", "127.0.0.1", "-p", port}, args...)...)
	cmd.Env = append(os.Environ(), "REDISCLI_HISTFILE=/dev/null", "REDISCLI_RCFILE=/dev/null")
	return cmd
}

// TestRedisCLI checks that redis-cli prints the same for either server.
func TestRedisCLI(t *testing.T) {
	ours := serve(t, tempDB(t), "secret")
	_, theirs, _ := strings.Cut(servers.Redis(t, servers.RedisConfig{TCP: true, Args: []string{"--requirepass", "secret"}}).Addr(), ":")
	for _, options := range [][]string{{"--no-raw"}, {"--no-raw", "-3", "-n", "2"}} {
		t.Run(strings.Join(options, " "), func(t *testing.T) {
			options = slices.Clip(append(options, "--no-auth-warning", "-a", "secret"))
			channel := "news" + strings.Join(options, "")
			session := func(port string) string {
				_, heard := start(t, redisCLI(t, port, append(options, "subscribe", channel)...))
				readThrough := func(last string) (text string) {
					for !strings.Contains(text, last) {
						line, err := heard.ReadString('\n')
						must(t, err)
						text += line
					}
					return text
				}
				text := readThrough("(integer) 1")
				cmd := redisCLI(t, port, options...)
				cmd.Stdin = strings.NewReader(strings.ReplaceAll("ping\npubsub numsub $\nnope\nmulti\npublish $ one\nexec\npublish $ last\n", "$", channel))
				said, err := cmd.CombinedOutput()
				must(t, err)
				return text + string(said) + readThrough("last")
			}
			if got, want := session(ours.port), session(theirs); got != want {
				t.Errorf("with rlite:\n%s\nwith Redis:\n%s", got, want)
			}
		})
	}
}

// TestRedisCLIHelp has redis-cli build its help from COMMAND DOCS, as it does on
// starting at a terminal. It aborts if the reply is misshapen.
func TestRedisCLIHelp(t *testing.T) {
	ours := serve(t, tempDB(t), "")
	for _, options := range [][]string{nil, {"-3"}} {
		cmd := redisCLI(t, ours.port, append(options, "help", "pubsub", "numsub")...)
		got, err := cmd.CombinedOutput()
		if err != nil || !strings.Contains(string(got), "[channel [channel ...]]") || !strings.Contains(string(got), "Count the subscribers of channels.") {
			t.Errorf("redis-cli %v: %v\n%s", options, err, got)
		}
	}
}
