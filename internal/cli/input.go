package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/rlite"
)

const (
	readSize = 64 << 10
	maxBatch = 1024 // messages, so that one batch holds the write lock briefly

	// lineSlack is the room for what cleaning takes off a line.
	lineSlack = 16
)

// An input is the source of the messages that a command sends: an argument, or
// else standard input.
type input struct {
	app      *app
	verbatim bool
	whole    bool
}

// newInput returns an input and adds its flags to cmd, whose second argument is
// the message.
func (a *app) newInput(cmd *cobra.Command) *input {
	in := &input{app: a}
	cmd.Flags().BoolVar(&in.verbatim, "verbatim", false, "split the input on newlines and change nothing else")
	cmd.Flags().BoolVar(&in.whole, "whole", false, "send all of the input, unchanged, as one message")
	named := cmd.Args
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) == 2 && (in.whole || in.verbatim) { // or a file's name would go in place of the file
			return fmt.Errorf("--whole and --verbatim are for standard input; to send the file %.60q, put < before it", args[1])
		}
		return named(cmd, args)
	}
	return in
}

// each passes messages to send in order. If args has an element, that is the
// only message. Otherwise each batch is lines of standard input that have
// already arrived: none waits for a later one. The batch and its bytes are
// valid only during the call.
func (in *input) each(ctx context.Context, args []string, send func(batch [][]byte) error) error {
	if len(args) > 0 {
		return send([][]byte{[]byte(args[0])})
	}
	if isTerminal(in.app.stdin) {
		in.app.warn("reading from the terminal; end with Ctrl-D")
	}
	source, limit := contextReader{ctx, in.app.stdin}, int(in.app.maxMessageSize)
	if !in.whole {
		return splitLines(source, in.verbatim, limit, send)
	}
	message, err := readWhole(source, limit)
	if err != nil {
		return err
	}
	return send([][]byte{message})
}

// readWhole reads r to its end, or fails as soon as it passes limit bytes.
func readWhole(r io.Reader, limit int) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if err == nil && len(data) > limit {
		err = tooLarge("the input", limit)
	}
	return data, err
}

func tooLarge(what string, limit int) error {
	return fmt.Errorf("%w: %s is over %s (see --max-message-size)", rlite.ErrMessageTooLarge, what, formatSize(int64(limit)))
}

// A splitter turns a stream into batches of lines.
type splitter struct {
	verbatim bool
	limit    int
	send     func([][]byte) error
	batch    [][]byte
	lines    int // seen so far, blank ones included
}

// splitLines sends the lines of r. Every line before a fault is sent.
func splitLines(r io.Reader, verbatim bool, limit int, send func([][]byte) error) error {
	if !verbatim {
		r = &decoder{source: r}
	}
	s := splitter{verbatim: verbatim, limit: limit, send: send}
	var pending []byte // the start of a line
	for {
		pending = slices.Grow(pending, readSize)
		old := len(pending)
		n, readErr := r.Read(pending[old : old+readSize])
		pending = pending[:old+n]

		end := 0
		if errors.Is(readErr, io.EOF) {
			end = len(pending)
			if !verbatim && s.lines == 0 && !bytes.Contains(pending, []byte("\n")) {
				// A file with no newline at all ends its lines with CR, as
				// spreadsheets' "Macintosh" formats do.
				pending = bytes.ReplaceAll(pending, []byte("\r"), []byte("\n"))
			}
		} else if i := bytes.LastIndexByte(pending[old:], '\n'); i >= 0 {
			end = old + i + 1
		}
		if end > 0 {
			if err := s.sendLines(pending[:end]); err != nil {
				return err
			}
			pending = pending[:copy(pending, pending[end:])]
		}
		switch {
		case errors.Is(readErr, io.EOF):
			return nil
		case readErr != nil:
			return fmt.Errorf("line %d: %w", s.lines+1, readErr)
		case len(pending) > limit+lineSlack:
			return tooLarge(fmt.Sprint("line ", s.lines+1), limit)
		}
	}
}

// sendLines sends every line of text.
func (s *splitter) sendLines(text []byte) error {
	for line := range bytes.Lines(text) {
		s.lines++
		if s.verbatim {
			line = bytes.TrimSuffix(line, []byte("\n"))
		} else if line = cleanLine(line); line == nil {
			continue
		}
		if len(line) > s.limit {
			if err := s.flush(); err != nil {
				return err
			}
			return tooLarge(fmt.Sprint("line ", s.lines), s.limit)
		}
		if s.batch = append(s.batch, line); len(s.batch) == maxBatch {
			if err := s.flush(); err != nil {
				return err
			}
		}
	}
	return s.flush()
}

func (s *splitter) flush() error {
	batch := s.batch
	if len(batch) == 0 {
		return nil
	}
	s.batch = batch[:0]
	return s.send(batch)
}

// cleanLine removes the line ending and a byte-order mark, which can start any
// line of files that were joined together. It returns nil for a blank line.
func cleanLine(line []byte) []byte {
	line = bytes.TrimRight(bytes.TrimPrefix(line, []byte("\ufeff")), "\r\n")
	if len(bytes.TrimLeft(line, " \t")) == 0 {
		return nil
	}
	return line
}

// A contextReader stops waiting for its source when its context ends. The
// abandoned read may still fill the caller's buffer, so after that error the
// caller must not use the buffer beyond what it had already read.
type contextReader struct {
	ctx    context.Context
	source io.Reader
}

func (r contextReader) Read(p []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	type result struct {
		n   int
		err error
	}
	done := make(chan result, 1)
	go func() {
		n, err := r.source.Read(p)
		done <- result{n, err}
	}()
	select {
	case got := <-done:
		return got.n, got.err
	case <-r.ctx.Done():
		return 0, r.ctx.Err()
	}
}
