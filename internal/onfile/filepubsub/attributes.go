package filepubsub

import (
	"math/bits"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// Attributes are what a message has beyond Redis's reply. They stand between the reply and the
// trailer, each as a tag and a field. A reader passes over the tags that it does not know.
const headersTag = 1

func attributesSize(m *engine.Publication) int {
	if m.Headers == "" {
		return 0
	}
	return 1 + (bits.Len(uint(len(m.Headers)))+6)/7 + len(m.Headers)
}

func appendAttributes(dst []byte, m *engine.Publication) []byte {
	if m.Headers == "" {
		return dst
	}
	return store.AppendField(append(dst, headersTag), m.Headers)
}

// headersIn returns a copy of the headers among attributes.
func headersIn(attributes []byte) engine.Headers { return engine.Headers(rawHeadersIn(attributes)) }

func rawHeadersIn(attributes []byte) []byte {
	for d := store.NewDecoder(attributes); d.More(); {
		if tag, value := d.Uint(), d.Field(); tag == headersTag {
			return value
		}
	}
	return nil
}

// parseStored is [replyParser.parse] for an entry of a durable subscription or a log, which has a
// trailer and may have headers.
func (p *replyParser) parseStored(msg *engine.Message, headers *engine.Headers, entry, payload []byte) bool {
	extra, ok := p.parseReply(msg, nil, entry, payload)
	if *headers = ""; len(extra) > trailerSize {
		*headers = headersIn(extra[:len(extra)-trailerSize])
	}
	return ok && len(extra) > 0
}
