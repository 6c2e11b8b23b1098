package resp

import (
	"bytes"
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"
)

var roomy = Limits{Args: 1 << 20, Bulk: 512 << 20, Request: 1 << 30}

// readAll returns the requests of a stream, and the fault that ended it.
func readAll(r *Reader, limits Limits) (requests [][]string, fault string) {
	for {
		args, ok, err := r.Next(limits)
		if err != nil {
			var fault ProtocolError
			errors.As(err, &fault)
			return requests, string(fault)
		}
		if !ok {
			if r.Fill() != nil {
				return requests, ""
			}
			continue
		}
		request := []string{}
		for _, arg := range args {
			request = append(request, string(arg))
		}
		requests = append(requests, request)
	}
}

var requestCases = []struct {
	name, in string
	limits   Limits
	want     [][]string
	fault    string
}{
	{name: "array", in: "*2\r\n$4\r\nECHO\r\n$4\r\n\r\n\x00\xff\r\n", want: [][]string{{"ECHO", "\r\n\x00\xff"}}},
	{name: "mixed", in: "a b\n*1\r\n$0\r\n\r\n c\t d \r\n", want: [][]string{{"a", "b"}, {""}, {"c", "d"}}},
	{name: "empty", in: "\r\n*0\r\n*-1\r\n", want: [][]string{{}, {}, {}}},
	{name: "unfinished", in: "a\r\n*2\r\n$1\r\na\r\n$1\r\nb\r", want: [][]string{{"a"}}},
	{name: "double quotes", in: `"a b\n\x41\x4g\"" "" x"y z"` + "\n", want: [][]string{{"a b\nAx4g\"", "", "xy z"}}},
	{name: "single quotes", in: `'a\'b\n"'` + "\n", want: [][]string{{`a'b\n"`}}},
	{name: "open quote", in: "\"a\r\n", fault: "unbalanced quotes in request"},
	{name: "text after quote", in: "'a'b\r\n", fault: "unbalanced quotes in request"},
	{name: "count", in: "a\n*01\r\n", want: [][]string{{"a"}}, fault: "invalid multibulk length"},
	{name: "count overflows", in: "*18446744073709551617\r\n", fault: "invalid multibulk length"},
	{name: "no dollar", in: "*1\r\n:1\r\n", fault: "expected '$', got ':'"},
	{name: "blank header", in: "*1\r\n\r\n", fault: "expected '$', got '\r'"},
	{name: "negative length", in: "*1\r\n$-1\r\n", fault: "invalid bulk length"},
	{name: "long line", in: strings.Repeat("a", MaxLine+1), fault: "too big inline request"},
	{name: "long count", in: "*" + strings.Repeat("1", MaxLine), fault: "too big mbulk count string"},
	{name: "long length", in: "*1\r\n$" + strings.Repeat("1", MaxLine), fault: "too big bulk count string"},
	{name: "at the limits", in: "*2\r\n$2\r\nab\r\n$2\r\ncd\r\n", limits: Limits{2, 2, 20, false}, want: [][]string{{"ab", "cd"}}},
	{name: "past Args", in: "*3\r\n", limits: Limits{2, 2, 20, false}, fault: "invalid multibulk length"},
	{name: "past Bulk", in: "*1\r\n$3\r\n", limits: Limits{2, 2, 20, false}, fault: "invalid bulk length"},
	{name: "past Request", in: "*2\r\n$2\r\nab\r\n$2\r\n", limits: Limits{2, 2, 19, false}, fault: "too big request"},
	{name: "inline past Args", in: "a b c\n", limits: Limits{2, 2, 20, false}, fault: "too big inline request"},
	{name: "inline past Bulk", in: "abc\n", limits: Limits{2, 2, 20, false}, fault: "too big inline request"},
	{name: "guest count", in: "*11\r\n", limits: Limits{99, 1 << 20, 1 << 20, true}, fault: "unauthenticated multibulk length"},
	{name: "guest length", in: "*1\r\n$16385\r\n", limits: Limits{99, 1 << 20, 1 << 20, true}, fault: "unauthenticated bulk length"},
}

func TestRequests(t *testing.T) {
	for _, c := range requestCases {
		t.Run(c.name, func(t *testing.T) {
			if c.limits == (Limits{}) {
				c.limits = roomy
			}
			for _, src := range []io.Reader{strings.NewReader(c.in), iotest.OneByteReader(strings.NewReader(c.in))} {
				got, fault := readAll(NewReader(src), c.limits)
				if !reflect.DeepEqual(got, c.want) || fault != c.fault {
					t.Errorf("from %T got %q, %q; want %q, %q", src, got, fault, c.want, c.fault)
				}
			}
		})
	}
}

func TestDeclaredLengthsCostNothing(t *testing.T) {
	r := NewReader(strings.NewReader("*1000000\r\n$500000000\r\nabc"))
	if got, fault := readAll(r, roomy); got != nil || fault != "" {
		t.Fatalf("got %q, %q from an unfinished request", got, fault)
	}
	if cap(r.buf) > firstBuffer || cap(r.spans) > 0 || cap(r.args) > 0 {
		t.Errorf("holds %d bytes, %d spans and %d arguments", cap(r.buf), cap(r.spans), cap(r.args))
	}
}

func TestMemoryIsGivenBack(t *testing.T) {
	var w Writer
	w.Request(append(make([]string, 5000), strings.Repeat("x", 4<<20))...)
	r := NewReader(bytes.NewReader(w.Buf))
	if got, _ := readAll(r, roomy); len(got) != 1 || len(got[0][5000]) != 4<<20 {
		t.Fatal("the request did not arrive")
	}
	if cap(r.buf) > keptBuffer || cap(r.spans) > keptArgs || cap(r.args) > keptArgs {
		t.Errorf("holds %d bytes, %d spans and %d arguments", cap(r.buf), cap(r.spans), cap(r.args))
	}
}

// pieces is a stream that gives at most size bytes a read.
type pieces struct {
	rest []byte
	size int
}

func (p *pieces) Read(b []byte) (int, error) {
	if len(p.rest) == 0 {
		return 0, io.EOF
	}
	n := copy(b, p.rest[:min(p.size, len(p.rest))])
	p.rest = p.rest[n:]
	return n, nil
}

func TestWrittenRequestsReadBack(t *testing.T) {
	arg := rapid.Custom(func(t *rapid.T) string {
		return strings.Repeat(rapid.String().Draw(t, "text"), rapid.IntRange(0, 300).Draw(t, "times"))
	})
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.SliceOfN(rapid.SliceOfN(arg, 1, 5), 1, 20).Draw(t, "requests")
		var w Writer
		for _, request := range want {
			w.Request(request...)
		}
		got, fault := readAll(NewReader(&pieces{w.Buf, rapid.IntRange(1, 5000).Draw(t, "piece")}), roomy)
		if fault != "" || !slices.EqualFunc(got, want, slices.Equal) {
			t.Fatalf("got %q, %q", got, fault)
		}
	})
}

// FuzzReader checks that how a stream is cut changes nothing, and that no
// request gets past the limits.
func FuzzReader(f *testing.F) {
	for _, c := range requestCases {
		if len(c.in) < 100 {
			f.Add([]byte(c.in), uint8(0), c.limits.Guest)
		}
	}
	f.Fuzz(func(t *testing.T, in []byte, piece uint8, guest bool) {
		limits := Limits{Args: 12, Bulk: 40, Request: 200, Guest: guest}
		whole, wholeFault := readAll(NewReader(bytes.NewReader(in)), limits)
		r := NewReader(&pieces{in, int(piece) + 1})
		cut, cutFault := readAll(r, limits)
		if !reflect.DeepEqual(whole, cut) || wholeFault != cutFault {
			t.Fatalf("whole: %q, %q; in pieces: %q, %q", whole, wholeFault, cut, cutFault)
		}
		if cap(r.buf) > max(firstBuffer, 4*len(in)) {
			t.Fatalf("%d bytes of buffer for %d of input", cap(r.buf), len(in))
		}
		for _, request := range whole {
			tooLong := func(arg string) bool { return len(arg) > limits.Bulk }
			if len(request) > limits.Args || slices.ContainsFunc(request, tooLong) {
				t.Fatalf("%q is past the limits", request)
			}
		}
	})
}

func TestParseInt(t *testing.T) {
	for in, want := range map[string]int64{"0": 0, "-1": -1, "9223372036854775807": 1<<63 - 1, "-9223372036854775808": -1 << 63} {
		if got, ok := ParseInt([]byte(in)); !ok || got != want {
			t.Errorf("ParseInt(%q) = %d, %v", in, got, ok)
		}
	}
	for _, in := range []string{"", "-", "-0", "+1", "01", " 1", "1x", "9223372036854775808", "-9223372036854775809"} {
		if got, ok := ParseInt([]byte(in)); ok {
			t.Errorf("ParseInt(%q) = %d", in, got)
		}
	}
}
