package redispubsub

import (
	"bytes"
	"errors"
	"net"
	"slices"
	"strconv"
)

// An errorReply is an error reply on a subscriber's connection.
type errorReply string

func (r errorReply) Error() string { return string(r) }

// RedisError makes it a goredis.Error, like any other error reply.
func (errorReply) RedisError() {}

var errNotRedis = errors.New("the server sent a subscriber something that Redis would not")

// A frame is one reply to a subscriber: an array of up to four strings and numbers,
// or one alone. Of the map with which HELLO replies, it has only the role. Its parts point
// into the buffer.
type frame struct {
	kind   byte // the reply's first byte, which is its RESP type
	parts  [4][]byte
	count  int
	shared *sharedPayload // that the last part is instead, or nil
}

// payload returns the last part, in memory that outlasts the buffer.
func (f *frame) payload() []byte {
	if f.shared != nil {
		return f.shared.data
	}
	return bytes.Clone(f.parts[f.count-1])
}

// Sizes of the read buffer.
const (
	initialBufferSize     = 4 << 10
	busyBufferSize        = 64 << 10 // the buffer doubles up to this while reads keep filling it
	maxRetainedBufferSize = 4 << 20  // a larger buffer is freed after the message that needed it
)

// frames splits a stream into frames, and can go on after a read that timed out.
type frames struct {
	buf    []byte
	start  int  // the offset of the next frame in buf
	filled bool // the last read left no room

	payloads  *payloadTable // takes payloads from minSharedPayload to maxShared bytes
	maxShared int           // 0 if the subscriber's payloads are its own
	arriving  *sharedFrame
}

// fill reads once, and invalidates the frames that next has returned.
func (r *frames) fill(conn net.Conn) error {
	rest, size := r.buf[r.start:], max(cap(r.buf), initialBufferSize)
	if len(rest) == size || r.filled && size < busyBufferSize {
		size *= 2
	} else if size > maxRetainedBufferSize && r.start > 0 && len(rest) < busyBufferSize {
		size = busyBufferSize
	}
	if size != cap(r.buf) {
		r.buf = append(make([]byte, 0, size), rest...)
	} else if r.start > 0 {
		r.buf = append(r.buf[:0], rest...)
	}
	n, err := conn.Read(r.buf[len(r.buf):cap(r.buf)])
	r.buf, r.start = r.buf[:len(r.buf)+n], 0
	if r.filled = len(r.buf) == cap(r.buf); n > 0 {
		return nil // a permanent error is returned by the next read
	}
	return err
}

// next returns the next frame, or false if it has not arrived in full.
func (r *frames) next() (f frame, ok bool, err error) {
	rest := r.buf[r.start:]
	if r.arriving != nil {
		return r.nextShared()
	} else if len(rest) > 0 && rest[0] == '%' {
		return r.nextHello()
	}
	for want := 1; f.count < want; {
		line, after, whole := bytes.Cut(rest, []byte("\r\n"))
		if !whole {
			return f, false, nil
		} else if len(line) == 0 {
			return f, false, errNotRedis
		}
		outer, part := f.kind == 0, line[1:]
		if rest = after; outer {
			f.kind = line[0]
		}
		switch line[0] {
		case '*', '>':
			if want, err = strconv.Atoi(string(part)); err != nil || !outer || want < 1 || want > len(f.parts) {
				return f, false, errNotRedis
			}
			continue
		case '$':
			size, err := strconv.Atoi(string(part))
			if err != nil {
				return f, false, errNotRedis
			} else if size >= minSharedPayload && size <= r.maxShared && f.count == want-1 {
				r.start = len(r.buf) - len(rest)
				return r.startShared(f, size)
			} else if size > len(rest)-2 {
				return f, false, nil
			}
			if part = nil; size >= 0 {
				part, rest = slices.Clip(rest[:size]), rest[size+2:]
			}
		case '+', '-', ':', '_':
		default:
			return f, false, errNotRedis
		}
		f.parts[f.count] = part
		f.count++
	}
	r.start = len(r.buf) - len(rest)
	return f, true, nil
}

// nextHello is next for the reply to HELLO, a map with arrays and maps in it.
func (r *frames) nextHello() (f frame, ok bool, err error) {
	rest := r.buf[r.start:]
	var previous []byte
	for want := 1; want > 0; want-- {
		line, after, whole := bytes.Cut(rest, []byte("\r\n"))
		if !whole {
			return f, false, nil
		} else if len(line) == 0 {
			return f, false, errNotRedis
		}
		rest = after
		value := line[1:]
		if kind := line[0]; kind == '%' || kind == '*' || kind == '$' {
			switch n, err := strconv.ParseUint(string(value), 10, 16); {
			case err != nil:
				return f, false, errNotRedis
			case kind == '%':
				want += 2 * int(n)
			case kind == '*':
				want += int(n)
			case int(n) > len(rest)-2:
				return f, false, nil
			default:
				value, rest = rest[:n], rest[n+2:]
			}
		}
		if string(previous) == "role" && f.parts[0] == nil {
			f.parts[0] = value
		}
		previous = value
	}
	f.kind, f.count, r.start = '%', 1, len(r.buf)-len(rest)
	return f, true, nil
}
