package resp

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
)

// Kind is the type of a reply: its first byte on the wire.
type Kind byte

// The kinds that a Writer writes.
const (
	Status   Kind = '+'
	Error    Kind = '-'
	Int      Kind = ':'
	Bulk     Kind = '$'
	Verbatim Kind = '='
	Null     Kind = '_'
	Array    Kind = '*'
	Set      Kind = '~'
	Push     Kind = '>'
	Map      Kind = '%'
)

const (
	textFormat = "txt:" // starts a Verbatim string
	maxDepth   = 32
)

// A Value is one reply.
type Value struct {
	Kind  Kind
	Int   int64   // of an Int
	Text  string  // of a Status, Error, Bulk or Verbatim
	Elems []Value // of an Array, Set or Push; a Map's keys and values in turn
}

// ReadValue reads one reply in either protocol. It returns io.EOF only when
// the stream ends between replies.
func ReadValue(r *bufio.Reader) (Value, error) {
	if _, err := r.Peek(1); err != nil {
		return Value{}, err
	}
	v, err := readValue(r, 0)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return v, err
}

func readValue(r *bufio.Reader, depth int) (Value, error) {
	line, err := r.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		start := bytes.Clone(line)
		line, err = r.ReadBytes('\n')
		line = append(start, line...)
	}
	if err != nil {
		return Value{}, err
	}
	body, ok := bytes.CutSuffix(line[1:], []byte("\r\n"))
	if !ok {
		return Value{}, malformed(line)
	}
	v := Value{Kind: Kind(line[0])}
	if v.Kind == Status || v.Kind == Error || v.Kind == Null {
		v.Text = string(body)
		return v, nil
	}
	n, ok := ParseInt(body)
	switch {
	case !ok || depth > maxDepth:
		return Value{}, malformed(line)
	case v.Kind == Int:
		v.Int = n
	case n == -1 && (v.Kind == Bulk || v.Kind == Array):
		v.Kind = Null
	case n < 0 || n > 1<<40:
		return Value{}, malformed(line)
	case v.Kind == Bulk:
		v.Text, err = readText(r, n)
	case v.Kind == Verbatim:
		v.Text, err = readText(r, n)
		v.Text = strings.TrimPrefix(v.Text, textFormat)
	case v.Kind == Map:
		v.Elems, err = readElems(r, 2*n, depth)
	case v.Kind == Array || v.Kind == Set || v.Kind == Push:
		v.Elems, err = readElems(r, n, depth)
	default:
		return Value{}, malformed(line)
	}
	return v, err
}

func readText(r *bufio.Reader, n int64) (string, error) {
	var text strings.Builder
	for left := n; left > 0; {
		part, err := r.Peek(int(min(left, int64(r.Size()))))
		if err != nil {
			return "", err
		}
		text.Write(part)
		left -= int64(len(part))
		_, _ = r.Discard(len(part)) // it is buffered
	}
	_, err := r.Discard(len("\r\n"))
	return text.String(), err
}

func readElems(r *bufio.Reader, n int64, depth int) ([]Value, error) {
	elems := make([]Value, 0, min(n, 16))
	for range n {
		v, err := readValue(r, depth+1)
		if err != nil {
			return nil, err
		}
		elems = append(elems, v)
	}
	return elems, nil
}

func malformed(line []byte) error {
	return ProtocolError(fmt.Sprintf("malformed reply %.40q", line))
}
