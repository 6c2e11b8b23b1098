package main

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strconv"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/pubsub"
)

// The values of --format.
const (
	formatText = "text"
	formatRaw  = "raw"
	formatJSON = "json"
)

// A printer writes messages to standard output, one a line, without flushing.
type printer struct {
	out    *output
	format string
}

// newPrinter returns a printer and adds its --format flag to cmd.
func (a *app) newPrinter(cmd *cobra.Command) *printer {
	p := &printer{out: a.stdout, format: formatRaw}
	if a.stdout.terminal {
		p.format = formatText
	}
	choiceFlag(cmd, cmd.Flags(), &p.format, "format", "how to print", formatText, formatRaw, formatJSON)
	flag := cmd.Flags().Lookup("format")
	flag.DefValue, flag.Usage = "", flag.Usage+" (default text on a terminal, else raw)"
	return p
}

// message prints a message with its channel and pattern.
func (p *printer) message(m pubsub.Message) error {
	return p.finishMessage(p.begin(), m)
}

// begin starts a line.
func (p *printer) begin() []byte {
	if p.format == formatJSON {
		return append(p.out.AvailableBuffer(), '{')
	}
	return p.out.AvailableBuffer()
}

func (p *printer) finishMessage(line []byte, m pubsub.Message) error {
	switch p.format {
	case formatJSON:
		line = appendJSONField(line, "kind", []byte(m.Kind.String()))
		line = appendJSONField(append(line, ','), "channel", []byte(m.Channel))
		line = appendJSONField(append(line, ','), "pattern", []byte(m.Pattern))
		line = append(line, ',')
	case formatText:
		line = appendPrintable(line, []byte(m.Channel), true)
		if m.Kind == pubsub.KindPMessage {
			line = append(appendPrintable(append(line, " ("...), []byte(m.Pattern), true), ')')
		}
		line = append(line, ": "...)
	}
	return p.finish(line, m.Payload)
}

// payload prints data that has no channel, such as an item or a reply.
func (p *printer) payload(data []byte) error { return p.finish(p.begin(), data) }

// finish writes the start of a line, then its payload and its end.
func (p *printer) finish(line, payload []byte) error {
	switch p.format {
	case formatJSON:
		line = append(appendJSONField(line, "payload", payload), '}')
	case formatText:
		line = appendPrintable(line, payload, true)
	default:
		line = payload
	}
	if _, err := p.out.Write(line); err != nil {
		return err
	}
	return p.out.WriteByte('\n')
}

// printJSON prints v as an indented document.
func (a *app) printJSON(v any) error {
	var document bytes.Buffer
	encoder := json.NewEncoder(&document)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	if err := encoder.Encode(v); err != nil {
		return err
	}
	var out []byte
	for _, r := range document.String() {
		if r != '\n' && isControl(r) { // JSON lets some stand in strings
			out = fmt.Appendf(out, `\u%04x`, r)
		} else {
			out = utf8.AppendRune(out, r)
		}
	}
	_, err := a.stdout.Write(out)
	return err
}

// appendJSONField appends "name":"value", or "name_base64":"…" if value is not
// UTF-8.
func appendJSONField(dst []byte, name string, value []byte) []byte {
	dst = append(append(dst, '"'), name...)
	if !utf8.Valid(value) {
		return append(base64.StdEncoding.AppendEncode(append(dst, `_base64":"`...), value), '"')
	}
	dst = append(dst, `":"`...)
	for _, r := range string(value) {
		switch {
		case r == '"' || r == '\\':
			dst = append(dst, '\\', byte(r))
		case r == '\n':
			dst = append(dst, `\n`...)
		case r == '\t':
			dst = append(dst, `\t`...)
		case isControl(r):
			dst = fmt.Appendf(dst, `\u%04x`, r)
		default:
			dst = utf8.AppendRune(dst, r)
		}
	}
	return append(dst, '"')
}

// printable returns text in a form that is safe on a terminal.
func printable(text string) string {
	return string(appendPrintable(nil, []byte(text), true))
}

// appendPrintable appends text with Go's escapes for control characters and for
// bytes that are not UTF-8. If exact, backslashes are doubled, so that different
// texts never look alike.
func appendPrintable(dst, text []byte, exact bool) []byte {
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

// plural returns a number with its noun: "1 item", "2 items".
func plural(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return strconv.Itoa(n) + " " + noun + "s"
}
