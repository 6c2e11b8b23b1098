package output

import (
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
)

// Scheduled prints a scheduled message. In the text format, the line starts with its id and its
// local time.
func (p *Printer) Scheduled(m pubsub.Scheduled) error {
	line := p.begin()
	switch p.Format {
	case JSON:
		line = fmt.Appendf(line, `"id":"%s","at":"%s",`, m.ID, m.At.UTC().Format(time.RFC3339Nano))
		line = appendJSONKey(append(appendJSONHeaders(line, m.Headers), ','), m.Key)
		return p.finish(append(appendJSONField(line, "channel", []byte(m.Channel)), ','), m.Payload)
	case Text:
		line = fmt.Appendf(line, "%s %s ", m.ID, m.At.Format(time.RFC3339))
	}
	return p.finishMessage(line, pubsub.Message{Channel: m.Channel, Payload: m.Payload})
}
