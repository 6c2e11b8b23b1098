package redispubsub

import (
	"bytes"
	"sync"
	"weak"

	"github.com/rlitego/rlite-go/internal/store"
)

// Redis sends a message once for each subscriber. Subscribers that never change their payloads,
// as those of rlite serve, need only one copy between them. So each compares a large payload,
// as it arrives, with what the others have received, and stores only bytes that none of them has.

// minSharedPayload is the size from which payloads are shared.
const minSharedPayload = 64 << 10

// A sharedPayload is a payload that one or more connections are receiving, or have received.
type sharedPayload struct {
	id   uint64
	data []byte // data[:arrived] never changes

	mu      sync.Mutex // guards arrived
	arrived int
}

// body names the payload for a [store.BodyReader].
func (p *sharedPayload) body() store.Body { return store.Body{ID: p.id, Size: uint32(len(p.data))} }

// startsWith reports whether prefix has arrived.
func (p *sharedPayload) startsWith(prefix []byte) bool {
	p.mu.Lock()
	data := p.data[:p.arrived]
	p.mu.Unlock()
	return bytes.HasPrefix(data, prefix)
}

// accept reports whether the payload can go on with chunk at offset, and if so stores what is
// new. All before offset has arrived.
func (p *sharedPayload) accept(offset int, chunk []byte) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	known := min(len(chunk), p.arrived-offset)
	if !bytes.Equal(p.data[offset:offset+known], chunk[:known]) {
		return false
	}
	p.arrived += copy(p.data[p.arrived:], chunk[known:])
	return true
}

// A payloadTable finds the latest shared payloads, without keeping them in memory.
type payloadTable struct {
	mu     sync.Mutex // guards the fields below
	lastID uint64
	recent [64]weak.Pointer[sharedPayload]
}

// extend returns a payload of size bytes that starts with offset bytes of p, and then chunk.
// p is nil if offset is 0.
func (t *payloadTable) extend(p *sharedPayload, offset int, chunk []byte, size int) *sharedPayload {
	var prefix []byte
	if p != nil {
		if p.accept(offset, chunk) {
			return p
		}
		prefix = p.data[:offset]
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, recent := range t.recent {
		if q := recent.Value(); q != nil && q != p && len(q.data) == size && q.startsWith(prefix) && q.accept(offset, chunk) {
			return q
		}
	}
	t.lastID++
	p = &sharedPayload{id: t.lastID, data: make([]byte, size), arrived: offset + len(chunk)}
	copy(p.data[copy(p.data, prefix):], chunk)
	t.recent[t.lastID%uint64(len(t.recent))] = weak.Make(p)
	return p
}

// A sharedFrame is a message whose payload is arriving.
type sharedFrame struct {
	frame        // with copies of the other parts
	size, offset int
}

// startShared is next for a frame whose last part has size bytes, and begins at r.start.
func (r *frames) startShared(f frame, size int) (frame, bool, error) {
	for i := range f.count {
		f.parts[i] = bytes.Clone(f.parts[i])
	}
	r.arriving = &sharedFrame{frame: f, size: size}
	return r.nextShared()
}

// nextShared moves the buffer's bytes to the arriving payload, and returns the frame once it is whole.
func (r *frames) nextShared() (frame, bool, error) {
	f := r.arriving
	if n := min(len(r.buf)-r.start, f.size-f.offset); n > 0 {
		f.shared = r.payloads.extend(f.shared, f.offset, r.buf[r.start:r.start+n], f.size)
		f.offset, r.start = f.offset+n, r.start+n
	}
	if len(r.buf)-r.start < len("\r\n") {
		return frame{}, false, nil
	}
	r.start, r.arriving = r.start+len("\r\n"), nil
	f.parts[f.count] = f.shared.data
	f.count++
	return f.frame, true, nil
}
