package output

import (
	"bufio"
	"io"
	"strconv"
	"unicode"
	"unicode/utf8"
)

// Printable returns text in a form that is safe on a terminal.
func Printable(text string) string {
	return string(AppendPrintable(nil, []byte(text), true))
}

// AppendPrintable appends text with Go's escapes for control characters and for bytes
// that are not UTF-8. If exact is set, backslashes are doubled, so that different
// texts never print the same.
func AppendPrintable(dst, text []byte, exact bool) []byte {
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		if isControl(r) || r == utf8.RuneError && size == 1 || r == '\\' && exact {
			quoted := strconv.QuoteToASCII(string(text[:size]))
			dst = append(dst, quoted[1:len(quoted)-1]...)
		} else {
			dst = append(dst, text[:size]...)
		}
		text = text[size:]
	}
	return dst
}

// isControl reports whether r could move a terminal's cursor or reorder its text.
func isControl(r rune) bool {
	if r <= unicode.MaxLatin1 {
		return unicode.IsControl(r)
	}
	return unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// CopyPrintable copies r to w, and escapes all control characters but newlines and
// tabs. It adds a newline if the last line has none.
func CopyPrintable(w io.Writer, r io.Reader) error {
	runes, last := bufio.NewScanner(r), byte('\n')
	runes.Split(scanRawRunes)
	for out := []byte(nil); runes.Scan(); {
		text := runes.Bytes()
		if last = text[0]; last != '\n' && last != '\t' {
			out = AppendPrintable(out[:0], text, false)
			text = out
		}
		if _, err := w.Write(text); err != nil {
			return err
		}
	}
	if last != '\n' {
		_, _ = io.WriteString(w, "\n") // the final Flush reports a failure
	}
	return runes.Err()
}

// scanRawRunes is bufio.ScanRunes, but leaves a byte that is not UTF-8 as it is.
func scanRawRunes(data []byte, atEOF bool) (advance int, token []byte, err error) {
	if advance, _, err = bufio.ScanRunes(data, atEOF); advance > 0 {
		token = data[:advance]
	}
	return advance, token, err
}
