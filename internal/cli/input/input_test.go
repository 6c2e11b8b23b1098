package input

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"
)

func asUTF16(text string, order binary.AppendByteOrder) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

func asUTF32(text string, order binary.AppendByteOrder) string {
	var out []byte
	for _, r := range "\ufeff" + text {
		out = order.AppendUint32(out, uint32(r))
	}
	return string(out)
}

func collectLines(r io.Reader, verbatim bool, limit int) (lines []string, err error) {
	err = splitLines(r, verbatim, limit, func(batch [][]byte) error {
		for _, line := range batch {
			lines = append(lines, string(line))
		}
		return nil
	})
	return lines, err
}

func TestSplitLines(t *testing.T) {
	const clean = "one\n  twö \n😀\u010a\n"
	want := []string{"one", "  twö ", "😀\u010a"}
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	le, be := binary.LittleEndian, binary.BigEndian
	for name, c := range map[string]struct {
		input    string
		verbatim bool
		want     []string
		fault    string
	}{
		"clean":              {input: clean, want: want},
		"CRLF":               {input: crlf, want: want},
		"CR":                 {input: strings.ReplaceAll(clean, "\n", "\r"), want: want},
		"CR within a line":   {input: "1%\r9%\na\rb", want: []string{"1%\r9%", "a\rb"}},
		"verbatim CR":        {input: "a\rb\r", verbatim: true, want: []string{"a\rb\r"}},
		"mark":               {input: "\ufeff" + clean, want: want},
		"joined files":       {input: "\ufeffone\n\ufefftwo\n", want: []string{"one", "two"}},
		"blank lines":        {input: "\n \t\r\n" + strings.ReplaceAll(clean, "\n", "\n\n"), want: want},
		"no last newline":    {input: strings.TrimSuffix(clean, "\n"), want: want},
		"UTF-16LE":           {input: asUTF16(crlf, le), want: want},
		"UTF-16BE":           {input: asUTF16(clean, be), want: want},
		"UTF-32LE":           {input: asUTF32(crlf, le), want: want},
		"UTF-32BE":           {input: asUTF32(clean, be), want: want},
		"nothing":            {},
		"only a mark":        {input: "\xff\xfe"},
		"half a mark":        {input: "\xff", want: []string{"\xff"}},
		"not UTF-8":          {input: "caf\xe9\x00\n", want: []string{"caf\xe9\x00"}},
		"verbatim":           {input: "\ufeffa\r\n\n \nb", verbatim: true, want: []string{"\ufeffa\r", "", " ", "b"}},
		"verbatim mark":      {input: "\xff\xfea\n", verbatim: true, want: []string{"\xff\xfea"}},
		"at the limit":       {input: "\ufeff0123456789\r\n", want: []string{"0123456789"}},
		"over the limit":     {input: "a\n\n0123456789x\nb\n", want: []string{"a"}, fault: "line 3 is over 10 B"},
		"truncated UTF-16":   {input: asUTF16("a\nb", le) + "c", want: []string{"a"}, fault: "line 2: the input has the mark of UTF-16"},
		"unpaired surrogate": {input: asUTF16("a\n", be) + "\xd8\x00\x00b\x00\n", want: []string{"a"}, fault: "not valid UTF-16"},
	} {
		for _, chop := range []func(io.Reader) io.Reader{iotest.DataErrReader, iotest.OneByteReader, iotest.HalfReader} {
			got, err := collectLines(chop(strings.NewReader(c.input)), c.verbatim, 10)
			if !slices.Equal(got, c.want) {
				t.Errorf("%s: got %q, want %q", name, got, c.want)
			}
			if (err != nil) != (c.fault != "") || err != nil && !strings.Contains(err.Error(), c.fault) {
				t.Errorf("%s: got error %v, want %q", name, err, c.fault)
			}
		}
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestNoLineWaitsForMoreInput(t *testing.T) {
	errSent := errors.New("sent")
	for _, input := range []string{"a\n", "\xff\n", "\x00\n", "a\nb", asUTF16("a\n", binary.LittleEndian), asUTF32("a\n", binary.BigEndian)} {
		rest := readerFunc(func([]byte) (int, error) {
			t.Errorf("%q: read again before sending", input)
			return 0, io.EOF
		})
		err := splitLines(io.MultiReader(strings.NewReader(input), rest), false, 10, func([][]byte) error { return errSent })
		if !errors.Is(err, errSent) {
			t.Errorf("%q: got %v", input, err)
		}
	}
}

func TestLinesThatHaveArrivedShareABatch(t *testing.T) {
	var sizes []int
	err := splitLines(bytes.NewReader(bytes.Repeat([]byte("a\n"), maxBatch+5)), false, 10, func(batch [][]byte) error {
		sizes = append(sizes, len(batch))
		return nil
	})
	if want := []int{maxBatch, 5}; err != nil || !slices.Equal(sizes, want) {
		t.Errorf("got batches of %v, %v; want %v", sizes, err, want)
	}
}
