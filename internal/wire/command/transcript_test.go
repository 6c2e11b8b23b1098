package command_test

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/transcript"
	"github.com/rlitego/rlite-go/internal/wire/command"
)

// bytewise writes one byte at a time.
type bytewise struct{ net.Conn }

func (c bytewise) Write(p []byte) (int, error) {
	for i := range p {
		if _, err := c.Conn.Write(p[i : i+1]); err != nil {
			return i, err
		}
	}
	return len(p), nil
}

// TestTranscripts replays what a real Redis said. internal/peers/protocol
// records the files.
func TestTranscripts(t *testing.T) {
	paths, err := filepath.Glob("../../../testdata/redis/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no transcripts: %v", err)
	}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		must(t, err)
		script, err := transcript.Parse(string(text))
		must(t, err)
		for name, dial := range map[string]func(*fixture) net.Conn{
			"socket":   func(f *fixture) net.Conn { return f.dial().Conn },
			"bytewise": func(f *fixture) net.Conn { return bytewise{f.pipe().Conn} },
		} {
			t.Run(filepath.Base(path)+"/"+name, func(t *testing.T) {
				t.Parallel()
				f := serve(t, open(t), command.Config{Password: script.Password})
				must(t, script.Replay(func() (net.Conn, error) { return dial(f), nil }))
			})
		}
	}
}

func TestReplayNoticesADifference(t *testing.T) {
	for name, text := range map[string]string{
		"other bytes": `1> "PING\r\n"|1< "+OK\r\n"`,
		"more bytes":  `1> "PING\r\nQUIT\r\n"|1< "+PONG\r\n"|1. closed`,
		"fewer bytes": `1> "QUIT\r\n"|1< "+OK\r\n+OK\r\n"`,
		"other order": `1> "PING\r\nQUIT\r\n"|1< "+OK\r\n+PONG\r\n"`,
	} {
		script, err := transcript.Parse(strings.ReplaceAll(text, "|", "\n") + "\n")
		must(t, err)
		f := serve(t, open(t), command.Config{})
		if err := script.Replay(func() (net.Conn, error) { return f.dial().Conn, nil }); err == nil {
			t.Errorf("%s went unnoticed", name)
		}
	}
}
