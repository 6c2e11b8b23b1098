package rpc

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"slices"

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
	// are any bytes, and a name must not be empty.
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

	// Attachments are further streams, each with an id, up to [MaxAttachments].
	Attachments []Attachment
}

// Content is a request or a response that has arrived.
type Content struct {
	Payload []byte            // the receiver's to keep
	Headers map[string]string // nil if there are none
	Body    *Stream           // nil if there is none, which reads as empty
	// Attachments are in the order in which they were sent, and may be read in any.
	Attachments []*Stream
}

// Attachment returns the attachment with an id, or nil.
func (c Content) Attachment(id string) *Stream {
	for _, s := range c.Attachments {
		if s.ID() == id {
			return s
		}
	}
	return nil
}

// Close closes the body and the attachments.
func (c Content) Close() error {
	for _, s := range c.Attachments {
		_ = s.Close() // it cannot fail
	}
	return c.Body.Close()
}

// Reader returns the payload followed by the body.
func (c Content) Reader() io.Reader { return io.MultiReader(bytes.NewReader(c.Payload), c.Body) }

const copyBuffer = 256 << 10

// isBody reports whether there is a body. A nil [Stream], as in a received message that is
// forwarded, counts as none.
func isBody(body io.Reader) bool { return body != nil && body != io.Reader((*Stream)(nil)) }

// hasStreams reports whether m has anything to copy to the stream store.
func (m Message) hasStreams() bool {
	return isBody(m.Body) || slices.ContainsFunc(m.Attachments, func(a Attachment) bool { return isBody(a.Body) })
}

// closeBody closes the bodies of m and of its attachments. They have been read, or are not wanted.
func (m Message) closeBody() {
	closeReader := func(body io.Reader) {
		if closer, ok := body.(io.Closer); ok {
			_ = closer.Close()
		}
	}
	closeReader(m.Body)
	for _, a := range m.Attachments {
		closeReader(a.Body)
	}
}

// toEnvelope checks a message and stores its streams.
func (m Message) toEnvelope(ctx context.Context, e engine.Calls) (_ engine.Envelope, err error) {
	defer m.closeBody()
	if err := e.Limits().CheckMessage(m.Payload); err != nil {
		return engine.Envelope{}, fmt.Errorf("%w; send it as a body", err)
	}
	envelope := engine.Envelope{Payload: m.Payload}
	if envelope.Headers, err = engine.EncodeHeaders(m.Headers); err != nil {
		return engine.Envelope{}, err
	}
	if m.Size < 0 || m.Size > 0 && !isBody(m.Body) {
		return engine.Envelope{}, wrongSize(0, m.Size)
	}
	var list manifest
	if len(m.Attachments) > 0 {
		if list, err = newManifest(m); err != nil {
			return engine.Envelope{}, err
		}
	}
	if m.hasStreams() {
		var random [engine.StreamIDSize]byte
		_, _ = rand.Read(random[:]) // it never fails
		id := hex.EncodeToString(random[:])
		defer func() {
			if envelope.Stream == "" { // even if a body panics
				e.RemoveStream(id)
			}
		}()
		if envelope.Size, err = m.store(ctx, e, id, list); err != nil {
			return engine.Envelope{}, fmt.Errorf("store the body: %w", err)
		}
		envelope.Stream = id
	}
	if len(m.Attachments) > 0 {
		envelope.Headers = list.before(envelope.Headers)
	}
	return envelope, nil
}

// store copies the streams to the store. It returns the size of the body, and notes those of the
// attachments in list.
func (m Message) store(ctx context.Context, e engine.Calls, id string, list manifest) (size int64, err error) {
	w, err := e.CreateStream(ctx, id)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, w.Close()) }()
	buffer := make([]byte, copyBuffer)
	if isBody(m.Body) {
		if size, err = (Attachment{Body: m.Body, Size: m.Size, Progress: m.Progress}).copyTo(ctx, w, buffer); err != nil {
			return 0, err
		}
	}
	for i, a := range m.Attachments {
		if isBody(a.Body) {
			if list.entries[i].Size, err = a.copyTo(ctx, w, buffer); err != nil {
				return 0, engine.WrapError("attachment", a.ID, err)
			}
		}
	}
	return size, nil
}

func (a Attachment) copyTo(ctx context.Context, w io.Writer, buffer []byte) (done int64, err error) {
	for ctx.Err() == nil {
		n, readErr := a.Body.Read(buffer)
		done += int64(n)
		if a.Size > 0 && done > a.Size {
			return 0, wrongSize(done, a.Size)
		}
		if n > 0 {
			if _, err := w.Write(buffer[:n]); err != nil {
				return 0, err
			}
			if a.Progress != nil {
				a.Progress(done, a.Size)
			}
		}
		switch {
		case readErr == nil:
		case readErr != io.EOF: // a wrapped EOF is a failure
			return 0, readErr
		case done < a.Size:
			return 0, wrongSize(done, a.Size)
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
