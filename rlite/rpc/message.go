package rpc

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io"

	"github.com/rlitego/rlite-go/internal/engine"
)

// A Progress function is called with the number of bytes of a body that are done. total is
// 0 if it is unknown.
type Progress func(done, total int64)

// Limits on the headers of one request or response. Past either, sending it fails with
// rlite.ErrMessageTooLarge.
const (
	MaxHeaders     = engine.MaxHeaders
	MaxHeaderBytes = engine.MaxHeaderBytes // of all names and values together
)

// A Message is a request or a response to send. Any of its parts may be missing.
type Message struct {
	// Payload travels in the database, within its message limit. It is not kept.
	Payload []byte
	// Headers travel with the payload, within [MaxHeaders] and [MaxHeaderBytes]. Names and values
	// are any bytes, and a name is not empty.
	Headers map[string]string

	// Body may be of any size. It is copied to the [StreamStore] before the message is
	// sent. If it is an [io.Closer] it is closed, whether or not that succeeds. A
	// context that ends is noticed between two of its reads.
	Body io.Reader
	// Size, unless it is 0, is how many bytes Body must have. Any other length gives
	// [ErrSize].
	Size int64
	// Progress, if any, follows the copying of Body.
	Progress Progress
}

// Content is a request or a response that has arrived.
type Content struct {
	Payload []byte            // the receiver's to keep
	Headers map[string]string // nil if there are none
	Body    *Stream           // nil if there is none, which reads as empty
}

// Reader returns the payload followed by the body.
func (c Content) Reader() io.Reader { return io.MultiReader(bytes.NewReader(c.Payload), c.Body) }

const copyBuffer = 256 << 10

// hasBody reports whether m has a body. A nil [Stream], as in a received message that is
// forwarded, counts as none.
func (m Message) hasBody() bool { return m.Body != nil && m.Body != io.Reader((*Stream)(nil)) }

func (m Message) closeBody() {
	if closer, ok := m.Body.(io.Closer); ok {
		_ = closer.Close() // it has been read, or is not wanted
	}
}

// toEnvelope checks a message and stores its body.
func (m Message) toEnvelope(ctx context.Context, e engine.Calls) (engine.Envelope, error) {
	defer m.closeBody()
	if err := e.Limits().CheckMessage(m.Payload); err != nil {
		return engine.Envelope{}, fmt.Errorf("%w; send it as a body", err)
	}
	headers, err := engine.EncodeHeaders(m.Headers)
	if err != nil {
		return engine.Envelope{}, err
	}
	if m.Size < 0 || m.Size > 0 && !m.hasBody() {
		return engine.Envelope{}, wrongSize(0, m.Size)
	}
	if !m.hasBody() {
		return engine.Envelope{Payload: m.Payload, Headers: headers}, nil
	}
	var random [engine.StreamIDSize]byte
	_, _ = rand.Read(random[:]) // it never fails
	id, stored := hex.EncodeToString(random[:]), false
	defer func() {
		if !stored { // even if Body panics
			e.RemoveStream(id)
		}
	}()
	size, err := m.store(ctx, e, id)
	if err != nil {
		return engine.Envelope{}, fmt.Errorf("store the body: %w", err)
	}
	stored = true
	return engine.Envelope{Payload: m.Payload, Headers: headers, Stream: id, Size: size}, nil
}

func (m Message) store(ctx context.Context, e engine.Calls, id string) (done int64, err error) {
	w, err := e.CreateStream(ctx, id)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, w.Close()) }()
	for buffer := make([]byte, copyBuffer); ctx.Err() == nil; {
		n, readErr := m.Body.Read(buffer)
		done += int64(n)
		if m.Size > 0 && done > m.Size {
			return 0, wrongSize(done, m.Size)
		}
		if n > 0 {
			if _, err := w.Write(buffer[:n]); err != nil {
				return 0, err
			}
			if m.Progress != nil {
				m.Progress(done, m.Size)
			}
		}
		switch {
		case readErr == nil:
		case readErr != io.EOF: // a wrapped EOF is a failure
			return 0, readErr
		case done < m.Size:
			return 0, wrongSize(done, m.Size)
		default:
			return done, nil
		}
	}
	return 0, ctx.Err()
}

func wrongSize(got, want int64) error {
	if want >= 0 && got > want {
		return fmt.Errorf("%w: it goes on past %d bytes", ErrSize, want)
	}
	return fmt.Errorf("%w: it ends after %d of %d bytes", ErrSize, got, want)
}
