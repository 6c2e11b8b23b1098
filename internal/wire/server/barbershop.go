package server

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/priority"
)

// maxBarbershopLine is the longest request, in bytes without its ending.
const maxBarbershopLine = 1024

// Barbershop is the [Protocol] of the Barbershop priority queue server.
// docs/barbershop.md describes it.
type Barbershop struct {
	queue   *priority.Queue
	version string
	started time.Time
	updates atomic.Uint32
}

// NewBarbershop returns the protocol on a queue. version is what stats reports.
func NewBarbershop(queue *priority.Queue, version string) *Barbershop {
	return &Barbershop{queue: queue, version: strings.Join(strings.Fields(version), "_"), started: time.Now()}
}

// Refusal implements [Protocol].
func (*Barbershop) Refusal() string { return "SERVER_ERROR too many connections\r\n" }

// A dialect holds the prefixes of replies. A command in upper case is answered in one
// dialect, and any other command in the other.
type dialect struct{ success, unknown, clientError, serverError string }

var (
	lowerCase = dialect{"", "ERROR", "CLIENT_ERROR ", "SERVER_ERROR "}
	upperCase = dialect{"+", "-ERROR unknown command", "-ERROR ", "-ERROR "}
)

func dialectOf(command string) dialect {
	if command == strings.ToUpper(command) && command != strings.ToLower(command) {
		return upperCase
	}
	return lowerCase
}

// A badRequest is an error in what the client sent.
type badRequest string

func (e badRequest) Error() string { return string(e) }

var (
	errUnknownCommand = errors.New("unknown command")
	errLongLine       = badRequest(fmt.Sprintf("the line is longer than %d bytes", maxBarbershopLine))
	// A web page can make a browser send arbitrary lines to a loopback port.
	errHTTP = errors.New("this is not an HTTP server")
)

// A flushingReader sends the replies so far before it waits for more requests, so
// that a pipeline is answered in few writes.
type flushingReader struct {
	in  io.Reader
	out *bufio.Writer
}

func (r flushingReader) Read(p []byte) (int, error) {
	if err := r.out.Flush(); err != nil {
		return 0, err
	}
	return r.in.Read(p)
}

// ServeConn implements [Protocol].
func (b *Barbershop) ServeConn(ctx context.Context, conn net.Conn) error {
	out := bufio.NewWriter(conn)
	c := &barbershopConn{Barbershop: b, reserved: map[uint32]*priority.Reservation{}}
	err := c.serveLines(ctx, bufio.NewReader(flushingReader{conn, out}), out)
	c.releaseAll(ctx)
	_ = out.Flush() // the connection is ending either way
	for _, ordinary := range []error{io.EOF, os.ErrDeadlineExceeded, syscall.ECONNRESET, syscall.EPIPE} {
		if errors.Is(err, ordinary) {
			return nil
		}
	}
	return err
}

func (b *barbershopConn) serveLines(ctx context.Context, in *bufio.Reader, out *bufio.Writer) error {
	for skipping := false; ; {
		line, err := in.ReadSlice('\n')
		partial := errors.Is(err, bufio.ErrBufferFull)
		if err != nil && !partial {
			return err // a line without its end may have been cut short, and is not run
		}
		if !skipping {
			reply, fatal := b.answer(ctx, bytes.TrimSuffix(bytes.TrimSuffix(line, []byte("\n")), []byte("\r")))
			if _, err := out.WriteString(reply + "\r\n"); err != nil || fatal != nil {
				return errors.Join(fatal, err)
			}
		}
		skipping = partial
	}
}

// answer returns the reply to a line, and an error if the connection must end.
func (b *barbershopConn) answer(ctx context.Context, line []byte) (reply string, fatal error) {
	words := strings.FieldsFunc(string(line), func(r rune) bool { return r == ' ' || r == '\t' })
	if len(words) == 0 {
		words = []string{""}
	}
	var err error = errLongLine
	if words[0] == "POST" || strings.EqualFold(words[0], "Host:") {
		err = errHTTP
	} else if len(line) <= maxBarbershopLine {
		reply, err = b.run(ctx, words[0], words[1:])
	}
	_, bad := errors.AsType[badRequest](err)
	switch d := dialectOf(words[0]); {
	case err == nil && words[0] == "INFO": // the original gives this reply no prefix
		return reply, nil
	case err == nil:
		return d.success + reply, nil
	case errors.Is(err, priority.ErrEmpty), errors.Is(err, priority.ErrNotFound), errors.Is(err, priority.ErrNotHeld):
		return d.success + "-1", nil
	case errors.Is(err, errUnknownCommand):
		return d.unknown, nil
	case errors.Is(err, priority.ErrOverflow):
		return d.clientError + priority.ErrOverflow.Error(), nil
	case bad:
		return d.clientError + err.Error(), nil
	default:
		if errors.Is(err, errHTTP) || errors.Is(err, rlite.ErrClosed) || errors.Is(err, rlite.ErrLost) || ctx.Err() != nil {
			fatal = err
		}
		return d.serverError + strings.Join(strings.Fields(err.Error()), " "), fatal
	}
}

func (b *barbershopConn) run(ctx context.Context, command string, args []string) (string, error) {
	switch command {
	case "update", "UPDATE":
		b.updates.Add(1)
		n, err := parseNumbers(args, "item id", "priority")
		if err == nil {
			_, err = b.queue.Update(ctx, n[0], n[1])
		}
		return "OK", err
	case "next", "NEXT":
		return itemID(ctx, args, b.queue.TryNext)
	case "reserve", "RESERVE":
		return itemID(ctx, args, b.reserve)
	case "confirm", "CONFIRM":
		return "OK", b.endReservation(ctx, args, (*priority.Reservation).Confirm)
	case "release", "RELEASE":
		return "OK", b.endReservation(ctx, args, (*priority.Reservation).Release)
	case "PEEK":
		return itemID(ctx, args, b.queue.Peek)
	case "SCORE":
		n, err := parseNumbers(args, "item id")
		if err != nil {
			return "", err
		}
		score, err := b.queue.Score(ctx, n[0])
		return strconv.FormatUint(uint64(score), 10), err
	case "stats":
		return b.statistics(ctx, args, "STAT uptime %d\r\nSTAT version %s\r\nSTAT updates %d\r\n"+
			"STAT items %[4]d\r\nSTAT items_gc %[4]d\r\nSTAT pools %[5]d\r\nSTAT pools_gc %[5]d\r\nEND")
	case "INFO":
		return b.statistics(ctx, args, "uptime:%d\r\nversion:%s\r\nupdates:%d\r\nitems:%d\r\npools:%d")
	}
	return "", errUnknownCommand
}

// statistics formats the uptime, the version, and the numbers of updates, items and pools.
func (b *Barbershop) statistics(ctx context.Context, args []string, format string) (string, error) {
	if _, err := parseNumbers(args); err != nil {
		return "", err
	}
	s, err := b.queue.Stats(ctx)
	return fmt.Sprintf(format, int64(time.Since(b.started)/time.Second), b.version, b.updates.Load(), s.Items, s.Pools), err
}

func itemID(ctx context.Context, args []string, find func(context.Context) (priority.Item, error)) (string, error) {
	if _, err := parseNumbers(args); err != nil {
		return "", err
	}
	item, err := find(ctx)
	return strconv.FormatUint(uint64(item.ID), 10), err
}

// parseNumbers reads one argument for each of names.
func parseNumbers(args []string, names ...string) ([]uint32, error) {
	switch {
	case len(args) < len(names):
		return nil, badRequest("the " + names[len(args)] + " is missing")
	case len(args) > len(names):
		return nil, badRequest("too many arguments")
	}
	numbers := make([]uint32, len(args))
	for i, arg := range args {
		n, err := strconv.ParseUint(arg, 10, 32)
		if err != nil {
			return nil, badRequest("the " + names[i] + " must be a whole number from 0 to 4294967295")
		}
		numbers[i] = uint32(n)
	}
	return numbers, nil
}
