package transcript

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/rlitego/rlite-go/internal/wire/resp"
)

const waitLimit = 30 * time.Second

// Dial opens a connection to the server under test.
type Dial func() (net.Conn, error)

type client struct {
	net.Conn
	in *bufio.Reader
}

// A player is one run of a transcript.
type player struct {
	dial    Dial
	clients map[int]*client
	asked   int // commands sent on the control connection
}

const control = -1 // the connection that watches the server's progress

// Replay plays the transcript to an rlite server that has no other clients, and
// returns the first difference in what comes back.
func (t Transcript) Replay(dial Dial) error {
	p := &player{dial: dial, clients: map[int]*client{}}
	defer func() {
		for _, c := range p.clients {
			_ = c.Close()
		}
	}()
	if t.Password != "" {
		if _, err := p.ask("AUTH", t.Password); err != nil {
			return err
		}
	}
	for i, step := range t.Steps {
		if err := p.play(step); err != nil {
			return fmt.Errorf("step %d, %d> %q: %w", i+1, step.Conn, step.Send, err)
		}
	}
	return nil
}

func (p *player) client(n int) (*client, error) {
	if p.clients[n] == nil {
		conn, err := p.dial()
		if err != nil {
			return nil, err
		}
		p.clients[n] = &client{conn, bufio.NewReader(conn)}
	}
	return p.clients[n], p.clients[n].SetDeadline(time.Now().Add(waitLimit))
}

// play reads as many lines as Redis sent. Anything more is found by the next
// step on that connection, so a transcript should end by closing them all.
func (p *player) play(step Step) error {
	before, err := p.processed()
	if err != nil {
		return err
	}
	sender, err := p.client(step.Conn)
	if err != nil {
		return err
	}
	if _, err := io.WriteString(sender, step.Send); err != nil && !step.Closed {
		return err
	}
	for _, want := range step.Replies {
		c, err := p.client(want.Conn)
		var got, line string
		for n := strings.Count(want.Bytes, "\n"); n > 0 && err == nil; n-- {
			line, err = c.in.ReadString('\n')
			got += line
		}
		if err != nil || step.Canonical(got) != step.Canonical(want.Bytes) {
			return errors.Join(fmt.Errorf("connection %d\n got %q\nwant %q", want.Conn, got, want.Bytes), err)
		}
	}
	if !step.Closed {
		return p.awaitProcessed(before + countCommands(step.Send))
	}
	defer sender.Close()
	delete(p.clients, step.Conn)
	if rest, err := io.ReadAll(sender.in); err != nil || len(rest) > 0 {
		return errors.Join(fmt.Errorf("want the connection closed, got %q", rest), err)
	}
	return nil
}

// awaitProcessed keeps steps in order even when they have no reply.
func (p *player) awaitProcessed(want int) error {
	for start := time.Now(); time.Since(start) < waitLimit; {
		if n, err := p.processed(); err != nil || n >= want {
			return err
		}
	}
	return errors.New("the server did not process every command")
}

var processedField = regexp.MustCompile(`total_commands_processed:(\d+)`)

// processed counts the commands of the transcript that the server has run.
func (p *player) processed() (int, error) {
	info, err := p.ask("INFO", "stats")
	if err != nil {
		return 0, err
	}
	m := processedField.FindStringSubmatch(info)
	if m == nil {
		return 0, fmt.Errorf("INFO answered %q", info)
	}
	n, err := strconv.Atoi(m[1])
	return n - p.asked, err
}

func (p *player) ask(args ...string) (string, error) {
	c, err := p.client(control)
	if err != nil {
		return "", err
	}
	var w resp.Writer
	w.Request(args...)
	if _, err := c.Write(w.Buf); err != nil {
		return "", err
	}
	p.asked++
	reply, err := resp.ReadValue(c.in)
	return reply.Text, err
}

func countCommands(stream string) (n int) {
	r := resp.NewReader(strings.NewReader(stream))
	for {
		args, ok, err := r.Next(resp.Limits{Args: math.MaxInt32, Bulk: math.MaxInt32, Request: math.MaxInt32})
		if err != nil || !ok && r.Fill() != nil {
			return n
		}
		if len(args) > 0 {
			n++
		}
	}
}
