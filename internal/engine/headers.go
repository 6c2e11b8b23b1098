package engine

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rlitego/rlite-go/internal/store"
)

// Limits on the headers of one message, request or response.
const (
	MaxHeaders     = 128
	MaxHeaderBytes = 16 << 10 // of all names and values together
)

// MaxKeyBytes limits the key by which a message is ordered.
const MaxKeyBytes = 1 << 10

// Headers are encoded headers, which the engines store without looking into them: each name
// and its value as a field, in the order of the names. The empty string is none.
//
// A message's key travels as the header with the empty name, which no user can set and which comes
// first. So whatever keeps a message's headers keeps its key.
type Headers string

// EncodeHeaders checks headers against the limits, and encodes them.
func EncodeHeaders(headers map[string]string) (Headers, error) {
	if len(headers) == 0 {
		return "", nil
	}
	if len(headers) > MaxHeaders {
		return "", fmt.Errorf("%w: %d headers, and the limit is %d", store.ErrTooLarge, len(headers), MaxHeaders)
	}
	names, size := make([]string, 0, 8), 0
	for name, value := range headers {
		if name == "" {
			return "", errors.New("a header has no name")
		}
		names, size = append(names, name), size+len(name)+len(value)
	}
	if size > MaxHeaderBytes {
		return "", fmt.Errorf("%w: %d bytes of headers, and the limit is %d", store.ErrTooLarge, size, MaxHeaderBytes)
	}
	slices.Sort(names)
	encoded := make([]byte, 0, 256)
	for _, name := range names {
		encoded = store.AppendField(store.AppendField(encoded, name), headers[name])
	}
	return Headers(encoded), nil
}

// WithKey returns h with a key, unless that is empty. h has none yet.
func (h Headers) WithKey(key string) (Headers, error) {
	if key == "" {
		return h, nil
	} else if len(key) > MaxKeyBytes {
		return "", fmt.Errorf("%w: a key of %d bytes, and the limit is %d", store.ErrTooLarge, len(key), MaxKeyBytes)
	}
	return Headers(store.AppendField([]byte{0}, key)) + h, nil
}

// CutKey splits encoded headers into the key, which is empty if there is none, and the rest.
func CutKey[T ~string | ~[]byte](headers T) (key, rest T) {
	if len(headers) < 3 || headers[0] != 0 {
		return key, headers
	}
	start, size := 2, int(headers[1])
	if size >= 0x80 { // MaxKeyBytes keeps the varint within two bytes
		start, size = 3, size&0x7f|int(headers[2])<<7
	}
	end := min(start+size, len(headers))
	return headers[start:end], headers[end:]
}

// Key returns the message's key, or "".
func (h Headers) Key() string {
	key, _ := CutKey(h)
	return string(key)
}

// Decode returns the headers as a new map, or nil if there are none.
func (h Headers) Decode() map[string]string {
	if _, h = CutKey(h); h == "" {
		return nil
	}
	return h.decode()
}

func (h Headers) decode() map[string]string {
	headers, d := map[string]string{}, store.NewDecoder([]byte(h))
	field := func() string { // shares the memory of h
		size := len(d.Field())
		return string(h[d.Offset()-size : d.Offset()])
	}
	for d.More() {
		if name, value := field(), field(); d.OK() {
			headers[name] = value
		}
	}
	return headers
}
