package rpc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// A Stream is a body or an attachment that has arrived. Reading it gives [ErrSize] in place of
// [io.EOF] if the store does not have what the sender wrote. A nil Stream is empty.
//
// A request's body lasts until the call ends. A response's lasts until it is read to
// its end or closed, or the database is closed: so close it.
type Stream struct {
	from    *source
	id, ref string // of an attachment
	offset  int64  // in the stored stream
	size    int64

	mu       sync.Mutex // guards the fields below
	reader   io.ReadCloser
	done     int64
	progress Progress
	err      error // the first read error, which every later read returns
}

// A source is where the streams of one message come from.
type source struct {
	ctx      context.Context // used only for its values
	endpoint *engine.Endpoint
	stored   string // the id in the stream store, or ""
	shared   bool   // by the streams of a manifest
	owned    bool   // it is removed once open is 0
	open     atomic.Int32
}

func (from *source) newStream(a Attachment, offset int64) *Stream {
	if a.Ref == "" {
		from.open.Add(1)
	}
	return &Stream{from: from, id: a.ID, ref: a.Ref, offset: offset, size: a.Size}
}

// fromEnvelope returns the content of an envelope. If owned is set, closing its streams
// removes them from the stream store.
func fromEnvelope(ctx context.Context, e *engine.Endpoint, envelope engine.Envelope, owned bool) Content {
	c := Content{Payload: envelope.Payload, Headers: envelope.Headers.Decode()}
	encoded, shared := c.Headers[""]
	if envelope.Stream == "" && !shared {
		return c
	}
	list := manifest{hasBody: true}
	if shared {
		list = parseManifest(encoded)
		if delete(c.Headers, ""); len(c.Headers) == 0 {
			c.Headers = nil
		}
	}
	from := &source{ctx: context.WithoutCancel(ctx), endpoint: e, stored: envelope.Stream, shared: shared, owned: owned}
	if list.hasBody {
		c.Body = from.newStream(Attachment{Size: envelope.Size}, 0)
	}
	offset := envelope.Size
	for _, a := range list.entries {
		if c.Attachments = append(c.Attachments, from.newStream(a, offset)); a.Ref == "" {
			offset += a.Size
		}
	}
	return c
}

// ID returns the id of an attachment, and "" for a body.
func (s *Stream) ID() string {
	if s == nil {
		return ""
	}
	return s.id
}

// Ref returns the reference that the sender gave in place of the data, or "". It comes from
// another process, and has not been checked.
func (s *Stream) Ref() string {
	if s == nil {
		return ""
	}
	return s.ref
}

// Size returns the number of bytes that the sender wrote. For a reference it is the size that
// the sender gave, or 0.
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
		if err := s.open(); err != nil {
			return 0, s.end(err)
		}
	}
	n, err = s.reader.Read(p)
	sized := s.ref == "" || s.size != 0
	if s.done += int64(n); sized && (s.done > s.size || err == io.EOF && s.done < s.size) { //nolint:errorlint // a wrapped EOF is a failure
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

// open sets s.reader.
func (s *Stream) open() error {
	from := s.from
	if s.ref != "" {
		if from.endpoint.Resolve == nil {
			return engine.WrapError("attachment", s.id, ErrNoResolver)
		}
		reader, err := (*from.endpoint.Resolve)(from.ctx, s.ref)
		if err == nil {
			s.reader = reader
		}
		return engine.WrapError("attachment", s.id, err)
	}
	reader, err := from.endpoint.Engine.OpenStream(from.ctx, from.stored)
	if err != nil {
		return fmt.Errorf("open the body (has the call ended, or does the sender use another stream store?): %w", err)
	}
	if s.reader = reader; !from.shared {
		return nil
	}
	s.reader = struct {
		io.Reader
		io.Closer
	}{io.LimitReader(reader, s.size), reader}
	if seeker, ok := reader.(io.Seeker); ok {
		_, err = seeker.Seek(s.offset, io.SeekStart)
	} else if _, err = io.CopyN(io.Discard, reader, s.offset); errors.Is(err, io.EOF) {
		err = wrongSize(0, s.size)
	}
	return err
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
	if from := s.from; s.ref == "" && from.open.Add(-1) == 0 && from.owned {
		from.endpoint.Engine.RemoveStream(from.stored)
	}
	return err
}
