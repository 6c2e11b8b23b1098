package output

import (
	"strings"
	"testing"
	"testing/iotest"
)

func TestCopyPrintable(t *testing.T) {
	for in, want := range map[string]string{"": "", "a\tb\n": "a\tb\n", "é\x1b[2J\xff\r": `é\x1b[2J\xff\r` + "\n"} {
		var out strings.Builder
		if err := CopyPrintable(&out, iotest.OneByteReader(strings.NewReader(in))); err != nil || out.String() != want {
			t.Errorf("%q gives %q, %v", in, out.String(), err)
		}
	}
}
