package redispubsub

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
)

// A slowConn gives its text a few bytes at a time, with a timeout after each read.
type slowConn struct {
	net.Conn
	text    string
	step    int
	timeout bool
}

func (c *slowConn) Read(p []byte) (int, error) {
	if c.timeout = !c.timeout; c.timeout {
		return 0, os.ErrDeadlineExceeded
	} else if c.text == "" {
		return 0, io.EOF
	}
	n := copy(p, c.text[:min(c.step, len(c.text))])
	c.text = c.text[n:]
	return n, nil
}

func readFrames(text string, step int) (got []string, err error) {
	var r frames
	for conn := (&slowConn{text: text, step: step}); ; {
		f, ok, err := r.next()
		if ok {
			got = append(got, fmt.Sprintf("%c%s", f.kind, f.parts[:f.count]))
		} else if err == nil {
			err = r.fill(conn)
		}
		if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return got, err
		}
	}
}

func TestFramesSurviveAnySplit(t *testing.T) {
	large := strings.Repeat("*\r\n", 5000)
	text := "*3\r\n$11\r\nunsubscribe\r\n$-1\r\n:0\r\n-NOPERM no\r\n$1\r\n7\r\n" +
		"*4\r\n$8\r\npmessage\r\n$0\r\n\r\n$0\r\n\r\n$15000\r\n" + large + "\r\n+PONG\r\n" +
		"%3\r\n$2\r\nid\r\n:4\r\n$4\r\nrole\r\n$7\r\nreplica\r\n$7\r\nmodules\r\n*1\r\n%1\r\n$4\r\nargs\r\n*0\r\n" +
		">3\r\n$11\r\nunsubscribe\r\n_\r\n:0\r\n"
	want := []string{"*[unsubscribe  0]", "-[NOPERM no]", "$[7]", "*[pmessage   " + large + "]", "+[PONG]", "%[replica]", ">[unsubscribe  0]"}
	for _, step := range []int{1, 2, 7, initialBufferSize, len(text)} {
		if got, err := readFrames(text, step); !slices.Equal(got, want) || !errors.Is(err, io.EOF) {
			t.Errorf("%d bytes at a time: got %.40q, %v", step, got, err)
		}
	}
}

func TestMalformedFrames(t *testing.T) {
	for _, text := range []string{"\r\n", "*5\r\n", "*0\r\n", "*x\r\n", "*2\r\n*1\r\n", "$x\r\n", "%x\r\n", "%1\r\n\r\n", "HTTP/1.1 400\r\n"} {
		if _, err := readFrames(text, 1); !errors.Is(err, errNotRedis) {
			t.Errorf("%q: got %v", text, err)
		}
	}
}
