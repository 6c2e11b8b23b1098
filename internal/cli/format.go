package cli

import (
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
	formatFlags(cmd, &p.format, formatText, formatRaw, formatJSON)
	flag := cmd.Flags().Lookup("format")
	flag.DefValue, flag.Usage = "", flag.Usage+" (default text on a terminal, else raw)"
	return p
}

// formatFlags adds --format to cmd, and --json as its short form.
func formatFlags(cmd *cobra.Command, format *string, choices ...string) {
	choiceFlag(cmd, cmd.Flags(), format, "format", "how to print", choices...)
	cmd.Flags().VarPF(jsonValue{format}, "json", "", "the same as --format json").NoOptDefVal = "true"
}

// A jsonValue is a switch that sets a format.
type jsonValue struct{ format *string }

func (v jsonValue) Type() string   { return "bool" }
func (v jsonValue) String() string { return strconv.FormatBool(*v.format == formatJSON) }

func (v jsonValue) Set(text string) error {
	on, err := strconv.ParseBool(text)
	if on {
		*v.format = formatJSON
	}
	return err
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
