package input

import (
	"context"
	"io"
)

// WithContext returns a reader that stops waiting for r when ctx ends. The abandoned
// read may still fill the caller's buffer, so after that error the caller must not use
// the buffer beyond what it had already read.
func WithContext(ctx context.Context, r io.Reader) io.Reader { return contextReader{ctx, r} }

// A contextReader runs each read in a goroutine, which it can abandon.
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
