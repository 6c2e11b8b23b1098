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

// Headers are encoded headers, which the engines store without looking into them: each name
// and its value as a field, in the order of the names. The empty string is none.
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

// Decode returns the headers as a new map, or nil if there are none.
func (h Headers) Decode() map[string]string {
	if h == "" {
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
