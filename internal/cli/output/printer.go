package output

import (
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
)

// The values of --format.
const (
	Text = "text"
	Raw  = "raw"
	JSON = "json"
)

// A Printer writes messages to standard output, one a line, without flushing.
type Printer struct {
	Out    *Stream
	Format string
}

// message prints a message with its channel and pattern.
func (p *Printer) Message(m pubsub.Message) error {
	return p.finishMessage(p.begin(), m)
}

// begin starts a line.
func (p *Printer) begin() []byte {
	if p.Format == JSON {
		return append(p.Out.AvailableBuffer(), '{')
	}
	return p.Out.AvailableBuffer()
}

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

// payload prints data that has no channel, such as an item or a reply.
func (p *Printer) Payload(data []byte) error { return p.finish(p.begin(), data) }

// finish writes the start of a line, then its payload and its end.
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

// Delivery prints a message of a durable subscription. As text it has its id in
// front only if withID is set.
func (p *Printer) Delivery(d pubsub.Delivery, withID bool) error {
	line := p.begin()
	switch {
	case p.Format == JSON:
		line = fmt.Appendf(line, `"id":"%d","time":"%s","attempt":%d,`, d.ID, d.Time.UTC().Format(time.RFC3339Nano), d.Attempt)
	case p.Format == Text && withID:
		line = fmt.Appendf(line, "%d ", d.ID)
	}
	return p.finishMessage(line, d.Message)
}
