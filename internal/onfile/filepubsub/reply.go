package filepubsub

import (
	"bytes"
	"strconv"

	"github.com/rlitego/rlite-go/internal/engine"
)

// An entry in an inbox is the RESP2 reply that Redis would send. It is written in
// two parts: a prefix for each subscription, and the channel and payload, which
// all share. A large payload is left out, and is the entry's [store.Body] instead.
const (
	messagePrefix  = "*3\r\n$7\r\nmessage\r\n"
	pmessagePrefix = "*4\r\n$8\r\npmessage\r\n"
	smessagePrefix = "*3\r\n$8\r\nsmessage\r\n"
	overflowReply  = "-OVERFLOW inbox full\r\n" // the last entry of a subscriber that is cut off
)

var crlf = []byte("\r\n")

func appendLength(dst []byte, n int) []byte {
	if dst = append(dst, '$'); n >= 10 && n < 100 {
		return append(dst, '0'+byte(n/10), '0'+byte(n%10), '\r', '\n')
	}
	return append(strconv.AppendInt(dst, int64(n), 10), '\r', '\n')
}

// bulkSize returns the size of a bulk string of n bytes.
func bulkSize(n int) int {
	size := n + len("$0\r\n\r\n")
	for ; n >= 10; n /= 10 {
		size++
	}
	return size
}

func appendBulk(dst []byte, s string) []byte {
	return append(append(appendLength(dst, len(s)), s...), '\r', '\n')
}

func replyPrefix(kind engine.Kind, pattern string) []byte {
	if kind == engine.KindMessage {
		return []byte(messagePrefix)
	} else if kind == engine.KindSMessage {
		return []byte(smessagePrefix)
	}
	return appendBulk([]byte(pmessagePrefix), pattern)
}

// cutBulk splits a bulk string off the front of data. Its last omitted bytes are not in
// data. Malformed data gives nil.
func cutBulk(data []byte, omitted int) (bulk, rest []byte) {
	n, i := 0, 1
	for ; i < len(data) && i <= 10 && data[i]-'0' <= 9; i++ {
		n = n*10 + int(data[i]-'0')
	}
	n -= omitted
	if i += len(crlf); i == 3 || n < 0 || n > len(data)-i-len(crlf) || data[0] != '$' {
		return nil, nil
	}
	return data[i : i+n], data[i+n+len(crlf):]
}

// A reply points into an entry. Its pattern is nil for a "message".
type reply struct {
	pattern, channel, payload []byte
	trailer                   []byte // with the attributes before it
	shard                     bool   // it is an "smessage"
}

// split parses an entry, and reports whether it is well formed. The entry is prefix
// followed by data, and prefix may be empty. bodySize is that of the entry's body, or 0.
func (r *reply) split(prefix, data []byte, bodySize int) bool {
	whole := len(prefix) == 0
	if whole {
		prefix = data
	}
	switch {
	case len(prefix) >= len(messagePrefix) && string(prefix[:len(messagePrefix)]) == messagePrefix:
		prefix = prefix[len(messagePrefix):]
	case bytes.HasPrefix(prefix, []byte(pmessagePrefix)):
		if r.pattern, prefix = cutBulk(prefix[len(pmessagePrefix):], 0); r.pattern == nil {
			return false
		}
	case bytes.HasPrefix(prefix, []byte(smessagePrefix)):
		r.shard, prefix = true, prefix[len(smessagePrefix):]
	default:
		return false
	}
	if whole {
		data = prefix
	}
	r.channel, data = cutBulk(data, 0)
	r.payload, r.trailer = cutBulk(data, bodySize)
	return r.payload != nil && (len(r.trailer) == 0 || len(r.trailer) >= trailerSize)
}

// A trailer holds a message's id and time of publication. It ends the entry if any
// recipient is a durable subscription or a log.
type trailer struct {
	id   uint64
	time nanos
}

const trailerSize = 16

func (s trailer) append(dst []byte) []byte {
	return be.AppendUint64(be.AppendUint64(dst, s.id), uint64(s.time))
}

// trailerOf returns the trailer of an entry that has one.
func trailerOf(entry []byte) trailer {
	if len(entry) < trailerSize {
		return trailer{}
	}
	s := entry[len(entry)-trailerSize:]
	return trailer{id: be.Uint64(s), time: nanos(be.Uint64(s[8:]))}
}

func hasTrailer(entry []byte, bodySize int) bool {
	var r reply
	return r.split(nil, entry, bodySize) && len(r.trailer) > 0
}

// A replyParser turns entries into messages. It interns channel names and patterns, so
// that usually only the payload is allocated.
type replyParser struct {
	channel, pattern string
	names            map[string]string
	nameBytes        int
}

const maxNameBytes = 256 << 10 // bounds the interned names, with an allowance for the map

// parse sets msg from an entry, and reports whether that was a reply. payload is nil, or stands
// for the entry's body, and msg then keeps it.
func (p *replyParser) parse(msg *engine.Message, prefix, data, payload []byte) bool {
	_, ok := p.parseReply(msg, prefix, data, payload)
	return ok
}

// parseReply is parse, and also returns what follows the reply.
func (p *replyParser) parseReply(msg *engine.Message, prefix, data, payload []byte) (extra []byte, ok bool) {
	var r reply
	if !r.split(prefix, data, len(payload)) {
		return nil, false
	}
	if string(r.channel) != p.channel {
		p.channel = p.intern(r.channel)
	}
	msg.Kind, msg.Channel, msg.Pattern = engine.KindMessage, p.channel, ""
	if r.pattern != nil {
		if string(r.pattern) != p.pattern {
			p.pattern = p.intern(r.pattern)
		}
		msg.Kind, msg.Pattern = engine.KindPMessage, p.pattern
	} else if r.shard {
		msg.Kind = engine.KindSMessage
	}
	if payload == nil {
		shared := r.payload
		payload = make([]byte, len(shared))
		copy(payload, shared)
	}
	msg.Payload = payload
	return r.trailer, true
}

func (p *replyParser) intern(name []byte) string {
	s, ok := p.names[string(name)]
	if !ok {
		if p.names == nil || p.nameBytes > maxNameBytes {
			p.names, p.nameBytes = map[string]string{}, 0
		}
		s = string(name)
		p.names[s] = s
		p.nameBytes += len(s) + 64
	}
	return s
}
