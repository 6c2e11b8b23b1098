// Package transcript holds conversations with a Redis server, and checks that
// another server answers them in the same way. Only tests use it.
//
// A transcript is text. Each line is about one numbered connection, and the
// bytes on it are quoted as in Go:
//
//	# a comment
//	password secret      the server is started with this password
//	1> "PING\r\n"        connection 1 sends this, connecting first if need be
//	1~ "UNSUBSCRIBE\r\n" the same, but Redis answers in the order of a hash table
//	1< "+PONG\r\n"       connection 1 then receives this
//	1. closed            the server then closes it
package transcript

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A Transcript is one conversation on several connections.
type Transcript struct {
	Password string
	Steps    []Step
}

// A Step is one write, and all that it makes the server send.
type Step struct {
	Comment   string // the comment and blank lines before it
	Conn      int
	Send      string
	Unordered bool
	Replies   []Reply
	Closed    bool // the server closes Conn
}

// A Reply is what one connection receives in a step.
type Reply struct {
	Conn  int
	Bytes string
}

var stepLine = regexp.MustCompile(`^(\d)([>~<.]) (.*)\n$`)

// Parse reads a transcript.
func Parse(text string) (Transcript, error) {
	var t Transcript
	var comment string
	for line := range strings.Lines(text) {
		if password, ok := strings.CutPrefix(line, "password "); ok {
			t.Password = strings.TrimSpace(password)
			continue
		}
		if line[0] == '#' || line == "\n" {
			comment += line
			continue
		}
		m := stepLine.FindStringSubmatch(line)
		if m == nil {
			return t, fmt.Errorf("not a line of a transcript: %q", line)
		}
		conn, mark := int(m[1][0]-'0'), m[2]
		data, err := strconv.Unquote(m[3])
		switch last := len(t.Steps) - 1; {
		case err != nil && mark != ".":
			return t, fmt.Errorf("%q: %w", line, err)
		case mark == ">" || mark == "~":
			t.Steps = append(t.Steps, Step{Comment: comment, Conn: conn, Send: data, Unordered: mark == "~"})
			comment = ""
		case last < 0:
			return t, fmt.Errorf("%q comes before anything is sent", line)
		case mark == ".":
			t.Steps[last].Closed = true
		default:
			t.Steps[last].Replies = append(t.Steps[last].Replies, Reply{conn, data})
		}
	}
	return t, nil
}

// String returns the text that Parse reads.
func (t Transcript) String() string {
	var b strings.Builder
	if t.Password != "" {
		fmt.Fprintf(&b, "password %s\n", t.Password)
	}
	for _, step := range t.Steps {
		mark := '>'
		if step.Unordered {
			mark = '~'
		}
		fmt.Fprintf(&b, "%s%d%c %q\n", step.Comment, step.Conn, mark, step.Send)
		for _, reply := range step.Replies {
			fmt.Fprintf(&b, "%d< %q\n", reply.Conn, reply.Bytes)
		}
		if step.Closed {
			fmt.Fprintf(&b, "%d. closed\n", step.Conn)
		}
	}
	return b.String()
}

var (
	helloID   = regexp.MustCompile(`\$2\r\nid\r\n:\d+\r\n`)
	pmessage  = regexp.MustCompile(`[*>]4\r\n\$8\r\npmessage\r\n(?:.*\n){2}((?:.*\n){4})`)
	pmessages = regexp.MustCompile(`(?:` + pmessage.String() + `)+`)
)

// Canonical takes out of a reply what two runs of Redis itself disagree on: the
// connection's id in HELLO, the order of one message's matching patterns, and
// in an unordered step the order of lines.
func (s Step) Canonical(reply string) string {
	reply = helloID.ReplaceAllLiteralString(reply, "$2\r\nid\r\n:0\r\n")
	if s.Unordered {
		return strings.Join(slices.Sorted(strings.Lines(reply)), "")
	}
	return pmessages.ReplaceAllStringFunc(reply, func(run string) string {
		matches := pmessage.FindAllStringSubmatch(run, -1)
		var frames []string
		start := 0 // of the frames with this channel and payload
		for i, m := range matches {
			if m[1] != matches[start][1] {
				start = i
			}
			frames = append(frames, m[0])
			slices.Sort(frames[start:])
		}
		return strings.Join(frames, "")
	})
}
