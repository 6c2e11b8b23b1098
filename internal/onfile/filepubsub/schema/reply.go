package schema

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"slices"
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
	OverflowReply  = "-OVERFLOW inbox full\r\n" // the last entry of a subscriber that is cut off
)

// CRLF ends each part of a reply.
var CRLF = []byte("\r\n")

// AppendLength appends the start of a bulk string of n bytes.
func AppendLength(dst []byte, n int) []byte {
	if dst = append(dst, '$'); n >= 10 && n < 100 {
		return append(dst, '0'+byte(n/10), '0'+byte(n%10), '\r', '\n')
	}
	return append(strconv.AppendInt(dst, int64(n), 10), '\r', '\n')
}

// BulkSize returns the size of a bulk string of n bytes.
func BulkSize(n int) int {
	size := n + len("$0\r\n\r\n")
	for ; n >= 10; n /= 10 {
		size++
	}
	return size
}

func appendBulk(dst []byte, s string) []byte {
	return append(append(AppendLength(dst, len(s)), s...), '\r', '\n')
}

// ReplyPrefix returns the part of a reply that comes before the channel.
func ReplyPrefix(kind engine.Kind, pattern string) []byte {
	if kind == engine.KindMessage {
		return []byte(messagePrefix)
	}
	if kind == engine.KindSMessage {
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
	if i += len(CRLF); i == 3 || n < 0 || n > len(data)-i-len(CRLF) || data[0] != '$' {
		return nil, nil
	}
	return data[i : i+n], data[i+n+len(CRLF):]
}

// A Reply points into an entry. Its pattern is nil for a "message".
type Reply struct {
	pattern, channel, payload []byte
	Trailer                   []byte // with the attributes before it
	shard                     bool   // it is an "smessage"
}

// Split parses an entry, and reports whether it is well formed. The entry is prefix
// followed by data, and prefix may be empty. bodySize is that of the entry's body, or 0.
func (r *Reply) Split(prefix, data []byte, bodySize int) bool {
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
	r.payload, r.Trailer = cutBulk(data, bodySize)
	return r.payload != nil && (len(r.Trailer) == 0 || len(r.Trailer) >= TrailerSize)
}

// A Trailer holds a message's id and time of publication. It ends the entry if any
// recipient is a durable subscription or a log.
type Trailer struct {
	ID   uint64
	Time Nanos
}

// TrailerSize is the size of an encoded [Trailer].
const TrailerSize = 16

// Append appends the encoded trailer.
func (s Trailer) Append(dst []byte) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(dst, s.ID), uint64(s.Time))
}

// TrailerOf returns the trailer of an entry that has one.
func TrailerOf(entry []byte) Trailer {
	if len(entry) < TrailerSize {
		return Trailer{}
	}
	s := entry[len(entry)-TrailerSize:]
	return Trailer{ID: binary.BigEndian.Uint64(s), Time: Nanos(binary.BigEndian.Uint64(s[8:]))}
}

// HasTrailer reports whether an entry is a reply with a trailer.
func HasTrailer(entry []byte, bodySize int) bool {
	var r Reply
	return r.Split(nil, entry, bodySize) && len(r.Trailer) > 0
}

// A ReplyParser turns entries into messages. Most entries start as the one before did, and then
// need no parsing.
type ReplyParser struct {
	// last is the latest message, without its payload. Its entry had prefix and, in size bytes of
	// data, head and then payloadSize bytes of payload.
	last              engine.Message
	prefix, head      []byte
	size, payloadSize int

	payloads int    // how many have been allocated singly
	block    []byte // has room for the next ones from used on
	used     int

	names *nameCache // nil until the channel or the pattern has changed once
}

// Parse sets msg from an entry, and reports whether that was a reply. body is nil, or stands for
// the entry's body, and msg then keeps it. Any other payload is copied, into the one that msg has
// if it fits there.
func (p *ReplyParser) Parse(msg *engine.Message, prefix, data, body []byte) bool {
	if body == nil {
		payload := p.Payload(prefix, data, msg.Payload)
		if payload == nil {
			return false
		}
		msg.Payload = payload
	} else if p.parseHead(prefix, data, len(body)) {
		p.Forget()
		msg.Payload = body
	} else {
		return false
	}
	msg.Kind, msg.Channel, msg.Pattern = p.Last()
	return true
}

// Payload parses an entry that has no body, and returns a copy of its payload, in buffer if it fits
// there. It returns nil if the entry is not a reply.
func (p *ReplyParser) Payload(prefix, data, buffer []byte) []byte {
	alike := len(data) == p.size && len(p.head) > 0 &&
		string(data[:len(p.head)]) == string(p.head) && string(prefix) == string(p.prefix)
	if !alike && !p.parseHead(prefix, data, 0) {
		return nil
	}
	payload := data[len(p.head):][:p.payloadSize]
	n := len(payload)
	switch {
	case buffer != nil && n <= cap(buffer):
		buffer = buffer[:n]
	case n > 0 && n <= min(len(p.block)-p.used, maxShared):
		buffer, p.used = p.block[p.used:][:n:n], p.used+n
	case n > 0 && n <= maxShared && p.payloads >= blockAfter:
		p.block, p.used = make([]byte, blockSize), n
		buffer = p.block[:n:n]
	default:
		p.payloads++
		fresh := make([]byte, len(payload))
		copy(fresh, payload) // which spares make the clearing
		return fresh
	}
	copy(buffer, payload)
	return buffer
}

// Last describes the latest message.
func (p *ReplyParser) Last() (kind engine.Kind, channel, pattern string) {
	return p.last.Kind, p.last.Channel, p.last.Pattern
}

// parseReply is parse, and also returns what follows the reply.
func (p *ReplyParser) parseReply(msg *engine.Message, prefix, data, body []byte) (extra []byte, ok bool) {
	if !p.Parse(msg, prefix, data, body) {
		return nil, false
	}
	return data[len(p.head)+p.payloadSize+len(CRLF):], true
}

// A reader that has had blockAfter messages cuts payloads of up to maxShared bytes from blocks. So one
// that is kept holds on to blockSize bytes at most.
const (
	blockAfter = 16
	blockSize  = 1 << 10
	maxShared  = 128
)

// parseHead parses all of an entry but its payload.
func (p *ReplyParser) parseHead(prefix, data []byte, bodySize int) bool {
	var r Reply
	if !r.Split(prefix, data, bodySize) {
		return false
	}
	headSize := len(data) - len(r.Trailer) - len(CRLF) - len(r.payload)
	start := append(append(slices.Grow(p.prefix[:0], len(prefix)+headSize), prefix...), data[:headSize]...)
	p.prefix, p.head = start[:len(prefix)], start[len(prefix):]
	p.size, p.payloadSize = len(data), len(r.payload)
	p.last.Kind, p.last.Channel = engine.KindMessage, p.intern(p.last.Channel, r.channel)
	if p.last.Pattern = p.intern(p.last.Pattern, r.pattern); r.pattern != nil {
		p.last.Kind = engine.KindPMessage
	} else if r.shard {
		p.last.Kind = engine.KindSMessage
	}
	return true
}

// Forget makes the next entry be parsed in full.
func (p *ReplyParser) Forget() { p.size = 0 }

// A nameCache has some recent channels and patterns, each at the place that its hash selects.
type nameCache [256]string

// maxCachedName bounds the memory of a nameCache.
const maxCachedName = 1 << 10

var nameSeed = maphash.MakeSeed()

// intern returns name as a string, and allocates that only if it is neither last nor in the cache.
func (p *ReplyParser) intern(last string, name []byte) string {
	switch {
	case string(name) == last:
		return last
	case len(name) == 0 || len(name) > maxCachedName || last == "" && p.names == nil:
		return string(name)
	case p.names == nil:
		p.names = new(nameCache)
	}
	cached := &p.names[maphash.Bytes(nameSeed, name)%uint64(len(p.names))]
	if *cached != string(name) {
		*cached = string(name)
	}
	return *cached
}
