package rpc

import (
	"context"
	"fmt"
	"io"
	"sync"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// A Stream is a body that has arrived. Reading it gives [ErrSize] in place of
// [io.EOF] if the store does not have what the sender wrote. A nil Stream is empty.
//
// A request's body lasts until the call ends. A response's lasts until it is read to
// its end or closed, or the database is closed: so close it.
type Stream struct {
	ctx    context.Context // used only for its values
	engine engine.Calls
	id     string
	size   int64
	owned  bool // closing removes it

	mu       sync.Mutex // guards the fields below
	reader   io.ReadCloser
	done     int64
	progress Progress
	err      error // the first read error, which every later read returns
}

// fromEnvelope returns the content of an envelope. If owned is set, closing the body
// removes it from the stream store.
func fromEnvelope(ctx context.Context, e engine.Calls, envelope engine.Envelope, owned bool) Content {
	c := Content{Payload: envelope.Payload, Headers: envelope.Headers.Decode()}
	if envelope.Stream != "" {
		c.Body = &Stream{ctx: context.WithoutCancel(ctx), engine: e, id: envelope.Stream, size: envelope.Size, owned: owned}
	}
	return c
}

// Size returns the number of bytes that the sender wrote.
func (s *Stream) Size() int64 {
	if s == nil {
		return 0
	}
	return s.size
}

// OnProgress makes later reads report to progress, which must not use the stream.
func (s *Stream) OnProgress(progress Progress) {
	if s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.progress = progress
	}
}

// Read reads the next part of the body. Its first error is final.
func (s *Stream) Read(p []byte) (n int, err error) {
	if s == nil {
		return 0, io.EOF
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return 0, s.err
	}
	if s.reader == nil {
		reader, err := s.engine.OpenStream(s.ctx, s.id)
		if err != nil {
			return 0, s.end(fmt.Errorf("open the body (has the call ended, or does the sender use another stream store?): %w", err))
		}
		s.reader = reader
	}
	n, err = s.reader.Read(p)
	if s.done += int64(n); s.done > s.size || err == io.EOF && s.done < s.size { //nolint:errorlint // a wrapped EOF is a failure
		n, err = 0, wrongSize(s.done, s.size)
	}
	if n > 0 && s.progress != nil {
		s.progress(s.done, s.size)
	}
	if err != nil {
		err = s.end(err)
	}
	return n, err
}

// Close gives up the rest of the body. It may be called more than once.
func (s *Stream) Close() error {
	if s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.err == nil {
			_ = s.end(fmt.Errorf("read the body: %w", store.ErrClosed))
		}
	}
	return nil
}

func (s *Stream) end(err error) error {
	if s.err = err; s.reader != nil {
		_ = s.reader.Close() // it was only read
	}
	if s.owned {
		s.engine.RemoveStream(s.id)
	}
	return err
}
