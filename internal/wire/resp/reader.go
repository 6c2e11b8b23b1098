// Package resp reads and writes the Redis wire protocol, RESP2 and RESP3.
//
// A request is an array of bulk strings, or one line of words (an inline
// command):
//
//	*2\r\n$4\r\nECHO\r\n$2\r\nhi\r\n
//	ECHO "hi"\r\n
//
// A reply starts with a byte that gives its [Kind]. [Reader] takes requests
// apart, [Writer] puts replies together, and [ReadValue] reads them back.
package resp

import (
	"bytes"
	"io"
	"math"
)

const (
	// MaxLine is the longest inline command or length line.
	MaxLine = 64 << 10
	// MaxGuestArgs is the most arguments that a request may have before AUTH.
	MaxGuestArgs = 10
	// MaxGuestBulk is the longest argument that a request may have before AUTH.
	MaxGuestBulk = 16 << 10

	firstBuffer = 1 << 10   // the initial size; most subscribers never send more
	busyBuffer  = 64 << 10  // the buffer doubles up to this while reads fill it
	keptBuffer  = 256 << 10 // a larger buffer is released after its request
	keptArgs    = 1 << 10
	argSize     = 40 // a span and a slice

	notANumber = math.MaxInt64
)

// Limits bounds one request.
type Limits struct {
	Args    int  // arguments, the command's name included
	Bulk    int  // bytes in one argument
	Request int  // bytes in the whole request
	Guest   bool // the client is unauthenticated, so MaxGuestArgs and MaxGuestBulk apply too
}

// A ProtocolError is a request that is malformed or past a limit. The stream
// cannot be read beyond it.
type ProtocolError string

// Error returns the text that Redis uses for the fault.
func (e ProtocolError) Error() string { return "Protocol error: " + string(e) }

// A Reader splits a stream into requests. Next parses and never blocks; Fill blocks
// and never parses. So the caller knows when it has handled all the requests that have
// arrived.
//
// Memory grows with the bytes that have arrived, never with a declared length.
type Reader struct {
	src    io.Reader
	buf    []byte // what has arrived
	start  int    // where in buf the current request begins
	filled bool   // the last read left no room
	args   [][]byte
	size   int // of the last whole request

	// Progress through the current request, as offsets from start, so that a
	// request that arrives in pieces is still parsed only once.
	pos      int    // end of what is parsed
	searched int    // no line ends in pos..searched
	missing  int    // arguments still to come; 0 before the array's header
	bulk     int    // length of the argument at pos; -1 before its header
	spans    []span // the arguments so far
}

type span struct{ from, to int }

// NewReader returns a Reader of src.
func NewReader(src io.Reader) *Reader { return &Reader{src: src, bulk: -1} }

// Fill reads from the stream once. It invalidates every argument that Next
// has returned.
func (r *Reader) Fill() error {
	r.makeRoom()
	n, err := r.src.Read(r.buf[len(r.buf):cap(r.buf)])
	r.buf = r.buf[:len(r.buf)+n]
	r.filled = len(r.buf) == cap(r.buf)
	if n > 0 {
		return nil // the next read repeats an error that persists
	}
	return err
}

// Buffered returns how many bytes have arrived that Next has not returned.
func (r *Reader) Buffered() int { return len(r.buf) - r.start }

// Outgrown reports whether the last Fill has filled a buffer that is still small.
func (r *Reader) Outgrown() bool { return r.filled && cap(r.buf) < busyBuffer }

// Footprint returns how much memory the unfinished request will take, as far as it has declared
// its lengths. It is 0 while that fits a buffer of the ordinary size.
func (r *Reader) Footprint() int {
	size := r.nextSize()
	if size <= keptBuffer && r.Buffered() < busyBuffer {
		return 0
	}
	return max(size, r.declared()) + len(r.spans)*argSize
}

// declared returns the size of a buffer for the request up to the end of its current argument.
func (r *Reader) declared() int { return r.pos + r.bulk + busyBuffer }

// nextSize returns the size of the buffer for the next Fill.
func (r *Reader) nextSize() int {
	switch rest, size := r.Buffered(), cap(r.buf); {
	case size == 0:
		return firstBuffer
	case rest == size && size >= keptBuffer && r.missing == 1 && r.bulk >= 0:
		if 3*size >= r.declared() {
			return r.declared()
		}
		return 2 * size
	case rest == size && size >= keptBuffer:
		return max(size+size/4, min(2*size, r.declared()))
	case rest == size, r.filled && size < busyBuffer:
		return 2 * size
	case size > keptBuffer && rest < busyBuffer:
		return busyBuffer
	default:
		return size
	}
}

// makeRoom moves the unfinished request to the front of a buffer that has
// space after it.
func (r *Reader) makeRoom() {
	rest, size := r.buf[r.start:], r.nextSize()
	if size != cap(r.buf) {
		r.buf = append(make([]byte, 0, size), rest...)
		r.args = nil // it points into the old buffer
	} else if r.start > 0 {
		r.buf = append(r.buf[:0], rest...)
	}
	r.start = 0
	if len(r.spans) == 0 && cap(r.spans) > keptArgs {
		r.spans, r.args = nil, nil
	}
}

// Next returns the next request's arguments, or ok == false when it has not
// all arrived. A blank line or an empty array is a request with no arguments.
// The slice is valid until the next call, and the bytes until Fill.
func (r *Reader) Next(limits Limits) (args [][]byte, ok bool, err error) {
	in := r.buf[r.start:]
	if len(in) == 0 {
		return nil, false, nil
	}
	r.args = r.args[:0]
	if in[0] == '*' {
		ok, err = r.array(in, limits)
	} else {
		ok, err = r.inline(in, limits)
	}
	if !ok || err != nil {
		return nil, false, err
	}
	r.size = r.pos
	r.start += r.pos
	r.pos, r.searched, r.spans = 0, 0, r.spans[:0]
	return r.args, true, nil
}

// Size returns how many bytes of the stream the last request took.
func (r *Reader) Size() int { return r.size }

func (r *Reader) array(in []byte, limits Limits) (bool, error) {
	if r.missing == 0 {
		n, ok, err := r.length(in, "too big mbulk count string")
		switch {
		case !ok:
			return false, err
		case limits.Guest && n > MaxGuestArgs && n <= math.MaxInt32:
			return false, ProtocolError("unauthenticated multibulk length")
		case n > min(int64(limits.Args), math.MaxInt32):
			return false, ProtocolError("invalid multibulk length")
		}
		r.missing = int(max(n, 0))
	}
	for ; r.missing > 0; r.missing-- {
		if r.bulk < 0 {
			if ok, err := r.bulkHeader(in, limits); !ok {
				return false, err
			}
		}
		// Like Redis, skip the two bytes of a line ending without checking them.
		if len(in)-r.pos-2 < r.bulk {
			return false, nil
		}
		r.spans = append(r.spans, span{r.pos, r.pos + r.bulk})
		r.pos += r.bulk + 2
		r.bulk = -1
	}
	for _, s := range r.spans {
		r.args = append(r.args, in[s.from:s.to:s.to])
	}
	return true, nil
}

func (r *Reader) bulkHeader(in []byte, limits Limits) (bool, error) {
	first := r.pos
	n, ok, err := r.length(in, "too big bulk count string")
	switch {
	case !ok:
		return false, err
	case in[first] != '$':
		return false, ProtocolError("expected '$', got '" + string(in[first:first+1]) + "'")
	case n < 0 || n == notANumber || n > int64(limits.Bulk):
		return false, ProtocolError("invalid bulk length")
	case limits.Guest && n > MaxGuestBulk:
		return false, ProtocolError("unauthenticated bulk length")
	case n > int64(limits.Request-r.pos-2):
		return false, ProtocolError("too big request")
	}
	r.bulk = int(n)
	return true, nil
}

// length consumes the line at pos, and returns the number after its first byte. For
// anything else it returns notANumber, which exceeds every limit.
func (r *Reader) length(in []byte, tooLong ProtocolError) (n int64, ok bool, err error) {
	// Most lengths have one or two digits.
	if b := in[r.pos:]; len(b) >= 5 && b[0] != '\r' && b[1]-'1' < 9 {
		if b[2] == '\r' {
			r.pos += 4
			return int64(b[1] - '0'), true, nil
		}
		if b[2]-'0' < 10 && b[3] == '\r' {
			r.pos += 5
			return int64(b[1]-'0')*10 + int64(b[2]-'0'), true, nil
		}
	}
	end, err := r.find(in, '\r', tooLong)
	if end < 0 || end+2 > len(in) {
		return 0, false, err
	}
	if n, ok = ParseInt(in[min(r.pos+1, end):end]); !ok {
		n = notANumber
	}
	r.pos = end + 2
	return n, true, nil
}

// find returns the offset of the byte that ends the line at pos, or -1.
func (r *Reader) find(in []byte, ending byte, tooLong ProtocolError) (int, error) {
	from, to := max(r.pos, r.searched), min(len(in), r.pos+MaxLine+1)
	if i := bytes.IndexByte(in[from:to], ending); i >= 0 {
		return from + i, nil
	}
	if to-r.pos > MaxLine {
		return -1, tooLong
	}
	r.searched = to
	return -1, nil
}

// ParseInt reads a decimal integer as strictly as Redis: no plus sign, no
// spaces and no leading zeros.
func ParseInt(b []byte) (int64, bool) {
	if len(b) == 1 && b[0] == '0' {
		return 0, true
	}
	negative := len(b) > 0 && b[0] == '-'
	if negative {
		b = b[1:]
	}
	if len(b) == 0 || len(b) > 19 || b[0] == '0' {
		return 0, false
	}
	var n uint64
	for _, c := range b {
		if c < '0' || c > '9' {
			return 0, false
		}
		n = n*10 + uint64(c-'0')
	}
	if negative {
		return -int64(n), n <= 1<<63
	}
	return int64(n), n <= math.MaxInt64
}
