package resp

import "strconv"

// A Writer appends replies to Buf. Types that RESP2 lacks are written as Redis
// writes them there. The elements of an aggregate follow its header.
type Writer struct {
	Buf   []byte
	RESP3 bool
}

// Status writes a one-line string. Line breaks in it become spaces.
func (w *Writer) Status(text string) { w.line(Status, text) }

// Error writes an error, whose text starts with a code such as ERR. Line
// breaks in it become spaces, so it may quote what a client sent.
func (w *Writer) Error(text string) { w.line(Error, text) }

// Int writes an integer.
func (w *Writer) Int(n int64) { w.number(Int, n) }

// Bulk writes a string of any bytes.
func (w *Writer) Bulk(b []byte) {
	w.header(Bulk, len(b))
	w.Buf = append(append(w.Buf, b...), '\r', '\n')
}

// BulkHeader starts a string of n bytes. The caller sends those, and then CRLF.
func (w *Writer) BulkHeader(n int) { w.header(Bulk, n) }

// String is Bulk for a string.
func (w *Writer) String(s string) {
	w.header(Bulk, len(s))
	w.Buf = append(append(w.Buf, s...), '\r', '\n')
}

// Verbatim writes text that a client should show as it is.
func (w *Writer) Verbatim(text string) {
	if !w.RESP3 {
		w.String(text)
		return
	}
	w.header(Verbatim, len(textFormat)+len(text))
	w.Buf = append(append(append(w.Buf, textFormat...), text...), '\r', '\n')
}

// Null writes the absence of a string.
func (w *Writer) Null() {
	if w.RESP3 {
		w.line(Null, "")
	} else {
		w.header(Bulk, -1)
	}
}

// Array starts a list of n elements.
func (w *Writer) Array(n int) { w.header(Array, n) }

// Set starts a set of n elements.
func (w *Writer) Set(n int) { w.aggregate(Set, n, n) }

// Push starts a list of n elements that answers no request.
func (w *Writer) Push(n int) { w.aggregate(Push, n, n) }

// Map starts n pairs of a key and a value.
func (w *Writer) Map(n int) { w.aggregate(Map, n, 2*n) }

// Request writes a whole command, as a client would.
func (w *Writer) Request(args ...string) {
	w.Array(len(args))
	for _, arg := range args {
		w.String(arg)
	}
}

func (w *Writer) aggregate(kind Kind, n, flattened int) {
	if w.RESP3 {
		w.header(kind, n)
	} else {
		w.header(Array, flattened)
	}
}

func (w *Writer) header(kind Kind, n int) { w.number(kind, int64(n)) }

func (w *Writer) number(kind Kind, n int64) {
	switch {
	case uint64(n) < 10:
		w.Buf = append(w.Buf, byte(kind), '0'+byte(n), '\r', '\n')
	case uint64(n) < 100:
		w.Buf = append(w.Buf, byte(kind), '0'+byte(n/10), '0'+byte(n%10), '\r', '\n')
	default:
		w.Buf = append(strconv.AppendInt(append(w.Buf, byte(kind)), n, 10), '\r', '\n')
	}
}

func (w *Writer) line(kind Kind, text string) {
	w.Buf = append(w.Buf, byte(kind))
	for _, c := range []byte(text) {
		if c == '\r' || c == '\n' {
			c = ' '
		}
		w.Buf = append(w.Buf, c)
	}
	w.Buf = append(w.Buf, '\r', '\n')
}
