package output

import (
	"bufio"
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/rlitego/rlite-go/pubsub"
)

func printed(t *testing.T, format string, print func(*Printer) error) string {
	t.Helper()
	var text strings.Builder
	p := &Printer{Out: &Stream{Writer: bufio.NewWriter(&text)}, Format: format}
	if err := print(p); err != nil || p.Out.Flush() != nil {
		t.Fatal(err)
	}
	return text.String()
}

func TestFormats(t *testing.T) {
	plain := pubsub.Message{Kind: pubsub.KindMessage, Channel: "é", Payload: []byte("\x1b[2J\u009b\u202e\\\"\n")}
	binary := pubsub.Message{Kind: pubsub.KindPMessage, Channel: "a\xff", Pattern: "a*", Payload: []byte{0x80}}
	for _, c := range []struct {
		format  string
		message pubsub.Message
		want    string
	}{
		{Raw, plain, string(plain.Payload)},
		{Text, plain, `é: \x1b[2J\u009b\u202e\\"\n`},
		{Text, binary, `a\xff (a*): \x80`},
		{JSON, plain, `{"kind":"message","channel":"é","pattern":"","payload":"\u001b[2J\u009b\u202e\\\"\n"}`},
		{JSON, binary, `{"kind":"pmessage","channel_base64":"Yf8=","pattern":"a*","payload_base64":"gA=="}`},
	} {
		if got := printed(t, c.format, func(p *Printer) error { return p.Message(c.message) }); got != c.want+"\n" {
			t.Errorf("%s: got %q, want %q", c.format, got, c.want)
		}
	}
}

func FuzzPayloadFormats(f *testing.F) {
	for _, seed := range []string{"", "plain", "\x00\t\r\n\x7f\"\\", "\xff\xfe", "\ufffd\u2028😀"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		print := func(p *Printer) error { return p.Payload(payload) }
		var object struct {
			Payload string `json:"payload"`
			Base64  []byte `json:"payload_base64"`
		}
		line := printed(t, JSON, print)
		if err := json.Unmarshal([]byte(line), &object); err != nil || object.Payload+string(object.Base64) != string(payload) {
			t.Errorf("%q came out as %s (%v)", payload, line, err)
		}
		for _, line := range []string{line, printed(t, Text, print)} {
			if !utf8.ValidString(line) || strings.ContainsFunc(strings.TrimSuffix(line, "\n"), isControl) {
				t.Errorf("%q is not safe on a terminal", line)
			}
		}
	})
}
