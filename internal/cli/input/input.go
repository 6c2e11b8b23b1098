// Package input splits a stream, usually standard input, into messages.
//
// By default each line is a message. Line endings, byte-order marks and blank lines
// are dropped, and UTF-16 or UTF-32 that starts with a byte-order mark becomes UTF-8.
package input

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/rlite"
)

const (
	readSize = 64 << 10
	maxBatch = 1024 // messages, so that one batch holds the write lock briefly

	// lineSlack is how far an unfinished line may exceed the size limit, to allow for
	// the byte-order mark and line ending that cleanLine removes.
	lineSlack = 16
)

// Options says how [Read] splits its input.
type Options struct {
	Verbatim bool // split on newlines, and change nothing else
	Whole    bool // make all of the input, unchanged, one message
	Limit    int  // the most bytes in one message
}

// Read passes the messages of r to send in order, until r ends, send fails or ctx
// ends. Each batch holds the lines that have already arrived, so no line waits for a
// later one. A batch and its bytes are valid only during the call of send.
func Read(ctx context.Context, r io.Reader, options Options, send func(batch [][]byte) error) error {
	r = WithContext(ctx, r)
	if !options.Whole {
		return splitLines(r, options.Verbatim, options.Limit, send)
	}
	message, err := readWhole(r, options.Limit)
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
	return fmt.Errorf("%w: %s is over %s (see --max-message-size)", rlite.ErrMessageTooLarge, what, output.Size(int64(limit)))
}

// A splitter turns a stream into batches of lines.
type splitter struct {
	verbatim bool
	limit    int
	send     func([][]byte) error
	batch    [][]byte
	lines    int // seen so far, blank ones included
}

// splitLines sends the lines of r. If it fails, it has sent every line before the
// faulty one.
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
