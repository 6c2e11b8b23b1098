package schema

import (
	"math/bits"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// Attributes are what a message has beyond Redis's reply. They stand between the reply and the
// trailer, each as a tag and a field. A reader passes over the tags that it does not know.
const headersTag = 1

// AttributesSize returns how many bytes [AppendAttributes] appends.
func AttributesSize(m *engine.Publication) int {
	if m.Headers == "" {
		return 0
	}
	return 1 + (bits.Len(uint(len(m.Headers)))+6)/7 + len(m.Headers)
}

// AppendAttributes appends a message's attributes, if it has any.
func AppendAttributes(dst []byte, m *engine.Publication) []byte {
	if m.Headers == "" {
		return dst
	}
	return store.AppendField(append(dst, headersTag), m.Headers)
}

// HeadersIn returns a copy of the headers among attributes.
func HeadersIn(attributes []byte) engine.Headers { return engine.Headers(RawHeadersIn(attributes)) }

// RawHeadersIn is [HeadersIn] without the copy.
func RawHeadersIn(attributes []byte) []byte {
	for d := store.NewDecoder(attributes); d.More(); {
		if tag, value := d.Uint(), d.Field(); tag == headersTag {
			return value
		}
	}
	return nil
}

// ParseStored is [ReplyParser.Parse] for an entry of a durable subscription or a log, which has a
// trailer and may have headers.
func (p *ReplyParser) ParseStored(msg *engine.Message, headers *engine.Headers, entry, payload []byte) bool {
	extra, ok := p.parseReply(msg, nil, entry, payload)
	if *headers = ""; len(extra) > TrailerSize {
		*headers = HeadersIn(extra[:len(extra)-TrailerSize])
	}
	return ok && len(extra) > 0
}
