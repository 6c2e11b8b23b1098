package main

import (
	"bytes"
	"fmt"
)

// A payload says who sent it and where it stands in that sender's sequence. It
// is printable, so that a command line can carry it:
//
//	'A'+source | the sequence number in five base-64 digits | filler | its lowest digit again
const (
	headerDigits = 5
	smallSize    = 64 // bytes in a message, unless the row says otherwise
)

// A payloadHeader is what a receiver reads from a payload.
type payloadHeader struct {
	source, seq, size int
	whole             bool // its last byte agrees with its first
}

func newPayload(source, size int) []byte {
	payload := bytes.Repeat([]byte{'.'}, size)
	payload[0] = byte('A' + source)
	return payload
}

func setSeq(payload []byte, seq int) {
	for i := range headerDigits {
		payload[1+i] = byte('0' + seq>>(6*i)&63)
	}
	payload[len(payload)-1] = payload[1]
}

// readHeader takes either type, so that no client pays for a conversion.
func readHeader[P string | []byte](payload P) payloadHeader {
	s := payloadHeader{size: len(payload)}
	if s.size < headerDigits+2 {
		return s
	}
	s.source, s.whole = int(payload[0]-'A'), payload[s.size-1] == payload[1]
	for i := range headerDigits {
		s.seq |= int(payload[1+i]-'0') << (6 * i)
	}
	return s
}

// A verifier checks that each source's messages come whole, once and in order,
// in bursts of the same number from every source.
type verifier struct {
	size, each int
	next       []int // by source
	limit      int   // where each source's sequence ends in this burst
	left       int   // messages still due in this burst
}

func newVerifier(sources, each, size int) *verifier {
	return &verifier{size: size, each: each, next: make([]int, sources), limit: each, left: sources * each}
}

// take is a handler that is done at the end of each burst.
func (v *verifier) take(s payloadHeader) (done bool, err error) {
	switch {
	case s.size != v.size || !s.whole || s.source >= len(v.next):
		return false, fmt.Errorf("damaged message %+v, want %d bytes", s, v.size)
	case s.seq != v.next[s.source]:
		return false, fmt.Errorf("got message %d of source %d, want %d", s.seq, s.source, v.next[s.source])
	case s.seq >= v.limit:
		return false, fmt.Errorf("source %d sent more than %d messages", s.source, v.limit)
	}
	v.next[s.source]++
	if v.left--; v.left > 0 {
		return false, nil
	}
	v.limit += v.each
	v.left = len(v.next) * v.each
	return true, nil
}
