package input

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
)

// maxTextFile is the largest file that ReadTextFile reads. It is far more than a bundle of
// certificates needs.
const maxTextFile = 4 << 20

// ReadTextFile returns the lines of a small file, such as a password or a certificate, however an
// editor has saved it. UTF-16 and UTF-32 become UTF-8. Lines end in LF, CRLF or CR. Byte-order marks
// and blank lines are dropped. No error quotes the content.
func ReadTextFile(path string) (lines [][]byte, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxTextFile+1))
	if err != nil {
		return nil, err
	}
	if len(text) > maxTextFile {
		return nil, fmt.Errorf("%s is longer than %d bytes", path, maxTextFile)
	}
	text, err = io.ReadAll(&decoder{source: bytes.NewReader(withMark(text))})
	if malformed, ok := errors.AsType[malformedError](err); ok {
		return nil, fmt.Errorf("%s is not valid %s", path, string(malformed))
	}
	for line := range bytes.Lines(bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))) {
		if line = cleanLine(line); line != nil {
			lines = append(lines, line)
		}
	}
	return lines, err
}

// withMark adds the byte-order mark that text in UTF-16 or UTF-32 lacks. Such text is known by its
// zero bytes: they are the high bytes of ASCII characters, and other text has none.
func withMark(text []byte) []byte {
	var zeros [4]int // by position in a group of four
	for i, b := range text {
		if b == 0 {
			zeros[i%4]++
		}
	}
	marked := slices.ContainsFunc(encodings, func(e encoding) bool { return bytes.HasPrefix(text, e.bom) })
	if marked || zeros == [4]int{} || len(text)%2 != 0 {
		return text
	}
	unit := 2
	if len(text)%4 == 0 && (zeros[3] == len(text)/4 && zeros[2] > zeros[3]/2 || zeros[0] == len(text)/4 && zeros[1] > zeros[0]/2) {
		unit = 4
	}
	mark := []byte{0xff, 0xfe, 0, 0}[:unit]
	if unit == 4 && zeros[0]+zeros[1] > zeros[2]+zeros[3] || unit == 2 && zeros[0]+zeros[2] > zeros[1]+zeros[3] {
		slices.Reverse(mark)
	}
	return append(mark, text...)
}
