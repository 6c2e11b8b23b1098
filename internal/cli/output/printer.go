package output

import (
	"fmt"
	"strconv"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
)

// The values of --format: escaped text for people, the bare payload, or JSON lines.
const (
	Text = "text"
	Raw  = "raw"
	JSON = "json"
)

// A Printer writes messages to Out, one a line, without flushing. Format is [Text],
// [Raw] or [JSON].
type Printer struct {
	Out    *Stream
	Format string
}

// Message prints a message with its channel and pattern.
func (p *Printer) Message(m pubsub.Message) error {
	return p.finishMessage(p.begin(), m)
}

// begin returns the start of a line, in the free space of Out's buffer.
func (p *Printer) begin() []byte {
	if p.Format == JSON {
		return append(p.Out.AvailableBuffer(), '{')
	}
	return p.Out.AvailableBuffer()
}

// finishMessage appends the channel and pattern of m to line, and writes it with the
// payload.
func (p *Printer) finishMessage(line []byte, m pubsub.Message) error {
	switch p.Format {
	case JSON:
		line = appendJSONField(line, "kind", []byte(m.Kind.String()))
		line = appendJSONField(append(line, ','), "channel", []byte(m.Channel))
		line = appendJSONField(append(line, ','), "pattern", []byte(m.Pattern))
		line = append(line, ',')
	case Text:
		line = AppendPrintable(line, []byte(m.Channel), true)
		if m.Kind == pubsub.KindPMessage {
			line = append(AppendPrintable(append(line, " ("...), []byte(m.Pattern), true), ')')
		}
		line = append(line, ": "...)
	}
	return p.finish(line, m.Payload)
}

// Payload prints data that has no channel, such as a queue's item.
func (p *Printer) Payload(data []byte) error { return p.finish(p.begin(), data) }

// finish writes line, then the payload and a newline.
func (p *Printer) finish(line, payload []byte) error {
	switch p.Format {
	case JSON:
		line = append(appendJSONField(line, "payload", payload), '}')
	case Text:
		line = AppendPrintable(line, payload, true)
	default:
		line = payload
	}
	if _, err := p.Out.Write(line); err != nil {
		return err
	}
	return p.Out.WriteByte('\n')
}

// Delivery prints a message of a durable subscription. In the text format, the line
// starts with the message's id if withID is set.
func (p *Printer) Delivery(d pubsub.Delivery, withID bool) error {
	line := p.begin()
	switch {
	case p.Format == JSON:
		line = fmt.Appendf(line, `"id":"%d","time":"%s","attempt":%d,`, d.ID, d.Time.UTC().Format(time.RFC3339Nano), d.Attempt)
		if len(d.Headers) > 0 {
			line = append(appendJSONHeaders(line, d.Headers), ',')
		}
		line = appendJSONKey(line, d.Key)
		if !d.FailedAt.IsZero() {
			line = appendJSONField(line, "last_error", []byte(d.LastError))
			line = fmt.Appendf(line, `,"failed_at":"%s",`, d.FailedAt.UTC().Format(time.RFC3339Nano))
		}
	case p.Format == Text && withID:
		line = fmt.Appendf(line, "%d ", d.ID)
	}
	return p.finishMessage(line, d.Message)
}

// appendJSONKey appends a message's key and a comma, unless it has no key.
func appendJSONKey(line []byte, key string) []byte {
	if key == "" {
		return line
	}
	return append(appendJSONField(line, "key", []byte(key)), ',')
}

// Entry prints an entry of a log.
func (p *Printer) Entry(e pubsub.Entry) error {
	line := p.begin()
	if p.Format == JSON {
		line = strconv.AppendUint(append(line, `"seq":`...), e.Seq, 10)
		line = e.Time.UTC().AppendFormat(append(line, `,"time":"`...), time.RFC3339Nano)
		line = append(appendJSONHeaders(append(line, `",`...), e.Headers), ',')
		line = appendJSONKey(line, e.Key)
	}
	return p.finishMessage(line, e.Message)
}
