package cli

import (
	"bufio"
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/rlitego/rlite-go/pubsub"
)

func printed(t *testing.T, format string, print func(*printer) error) string {
	t.Helper()
	var text strings.Builder
	p := &printer{out: &output{Writer: bufio.NewWriter(&text)}, format: format}
	if err := print(p); err != nil || p.out.Flush() != nil {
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
		{formatRaw, plain, string(plain.Payload)},
		{formatText, plain, `é: \x1b[2J\u009b\u202e\\"\n`},
		{formatText, binary, `a\xff (a*): \x80`},
		{formatJSON, plain, `{"kind":"message","channel":"é","pattern":"","payload":"\u001b[2J\u009b\u202e\\\"\n"}`},
		{formatJSON, binary, `{"kind":"pmessage","channel_base64":"Yf8=","pattern":"a*","payload_base64":"gA=="}`},
	} {
		if got := printed(t, c.format, func(p *printer) error { return p.message(c.message) }); got != c.want+"\n" {
			t.Errorf("%s: got %q, want %q", c.format, got, c.want)
		}
	}
}

func FuzzPayloadFormats(f *testing.F) {
	for _, seed := range []string{"", "plain", "\x00\t\r\n\x7f\"\\", "\xff\xfe", "\ufffd\u2028😀"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		print := func(p *printer) error { return p.payload(payload) }
		var object struct {
			Payload string `json:"payload"`
			Base64  []byte `json:"payload_base64"`
		}
		line := printed(t, formatJSON, print)
		if err := json.Unmarshal([]byte(line), &object); err != nil || object.Payload+string(object.Base64) != string(payload) {
			t.Errorf("%q came out as %s (%v)", payload, line, err)
		}
		for _, line := range []string{line, printed(t, formatText, print)} {
			if !utf8.ValidString(line) || strings.ContainsFunc(strings.TrimSuffix(line, "\n"), isControl) {
				t.Errorf("%q is not safe on a terminal", line)
			}
		}
	})
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{
		"1": 1, "4096": 4096, "10B": 10, "64k": 64 << 10, "2MB": 2 << 20, "1.5GiB": 3 << 29, "1 TiB": 1 << 40,
		"": 0, "0": 0, "-1K": 0, "K": 0, "NaN": 0, "Inf": 0, "9999T": 0, "3iB": 0, "1KM": 0,
	} {
		var got int64
		if err := (sizeValue{&got, 1, 1 << 40}).Set(text); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
}
