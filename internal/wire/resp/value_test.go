package resp

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"reflect"
	"strings"
	"testing"
)

func writeSample(w *Writer) {
	w.Push(3)
	w.Map(1)
	w.Status("a\r\nb")
	w.Int(-7)
	w.Set(3)
	w.Null()
	w.Bulk([]byte("\r\n"))
	w.Verbatim("hi")
	w.Error("ERR a line longer than the buffer\n")
}

func TestReplies(t *testing.T) {
	for _, c := range []struct {
		resp3                    bool
		wire                     string
		push, pairs, set, quoted Kind
	}{
		{false, "*3\r\n*2\r\n+a  b\r\n:-7\r\n*3\r\n$-1\r\n$2\r\n\r\n\r\n$2\r\nhi\r\n", Array, Array, Array, Bulk},
		{true, ">3\r\n%1\r\n+a  b\r\n:-7\r\n~3\r\n_\r\n$2\r\n\r\n\r\n=6\r\ntxt:hi\r\n", Push, Map, Set, Verbatim},
	} {
		w := Writer{RESP3: c.resp3}
		writeSample(&w)
		if want := c.wire + "-ERR a line longer than the buffer \r\n"; string(w.Buf) != want {
			t.Errorf("wrote %q, want %q", w.Buf, want)
		}
		want := Value{Kind: c.push, Elems: []Value{
			{Kind: c.pairs, Elems: []Value{{Kind: Status, Text: "a  b"}, {Kind: Int, Int: -7}}},
			{Kind: c.set, Elems: []Value{{Kind: Null}, {Kind: Bulk, Text: "\r\n"}, {Kind: c.quoted, Text: "hi"}}},
			{Kind: Error, Text: "ERR a line longer than the buffer "},
		}}
		r := bufio.NewReaderSize(bytes.NewReader(w.Buf), 16)
		if got, err := ReadValue(r); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("read %+v, %v", got, err)
		}
		if _, err := ReadValue(r); !errors.Is(err, io.EOF) {
			t.Errorf("after the last reply: %v", err)
		}
		for n := 1; n < len(w.Buf); n++ {
			if _, err := ReadValue(bufio.NewReader(bytes.NewReader(w.Buf[:n]))); !errors.Is(err, io.ErrUnexpectedEOF) {
				t.Errorf("%q: %v", w.Buf[:n], err)
			}
		}
	}
}

func TestMalformedReplies(t *testing.T) {
	for _, in := range []string{"\n", "+a\n", "?1\r\n", ":x\r\n", "$-2\r\n", "%9223372036854775807\r\n", strings.Repeat("*1\r\n", 99)} {
		var fault ProtocolError
		if _, err := ReadValue(bufio.NewReader(strings.NewReader(in))); !errors.As(err, &fault) {
			t.Errorf("%q: %v", in, err)
		}
	}
}

// FuzzReadValue checks that the size of the read buffer changes nothing.
func FuzzReadValue(f *testing.F) {
	for _, w := range []Writer{{}, {RESP3: true}} {
		writeSample(&w)
		f.Add(w.Buf)
	}
	f.Fuzz(func(t *testing.T, in []byte) {
		a, errA := ReadValue(bufio.NewReader(bytes.NewReader(in)))
		b, errB := ReadValue(bufio.NewReaderSize(&pieces{in, 3}, 16))
		if !errors.Is(errA, errB) || !reflect.DeepEqual(a, b) {
			t.Fatalf("whole: %+v, %v; in pieces: %+v, %v", a, errA, b, errB)
		}
	})
}
