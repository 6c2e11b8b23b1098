package filerpc

import (
	"bytes"
	"encoding/binary"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// docs/file-format.md gives the rows of these buckets.
const (
	callsBucket    store.Bucket = "rpc.calls"
	requestsBucket store.Bucket = "rpc.requests"
	streamsBucket  store.Bucket = "rpc.streams"
	workersBucket  store.Bucket = "rpc.workers"
)

var be = binary.BigEndian

// A callKey is the key of a call's row: its caller, then its id. So the calls of one
// caller lie together, and a sweep checks each caller's liveness once.
type callKey [16]byte

const idSize = 8

func keyOf(caller store.Owner, id uint64) (k callKey) {
	be.PutUint64(k[:], uint64(caller))
	be.PutUint64(k[idSize:], id)
	return k
}

func (k callKey) caller() store.Owner { return store.Owner(be.Uint64(k[:])) }
func (k callKey) id() uint64          { return be.Uint64(k[idSize:]) }

// event is notified when the call changes in a way that one of its sides waits for.
func (k callKey) event() store.Event { return store.Event(k.id()) }

// requestEvent is notified at each new request for an endpoint.
func requestEvent(endpoint string) store.Event { return store.EventOf("rpc", endpoint) }

type state uint64

// A call has a row in requestsBucket in the first two states, and only then.
const (
	queued  state = iota
	watched       // queued, and its caller wants to be woken when it is collected
	running
	answered
	expired
	dropped // the response was not read in time
)

// hasTTL is added to the stored state of a call whose row has a ttl.
const hasTTL = 8

func (s state) waiting() bool { return s <= watched }

// A call is a row of callsBucket. Its slices are valid until the transaction ends.
type call struct {
	key      callKey
	state    state
	worker   store.Owner
	since    int64
	endpoint []byte
	ttl      int64           // of the response, in nanoseconds, or 0; once answered, when it ends
	response engine.Envelope // once answered
	// body is a large payload: the response's once answered, and the request's while running.
	body store.Body
}

func parseCall(key callKey, value []byte) (call, bool) {
	d := store.NewDecoder(value)
	c := call{key: key, state: state(d.Uint()), worker: store.Owner(d.Uint()), since: int64(d.Uint()), endpoint: d.Field()}
	if c.state&hasTTL != 0 {
		c.state, c.ttl = c.state-hasTTL, int64(d.Uint())
	}
	if c.state == answered {
		c.response = parseEnvelope(&d)
	}
	return c, d.OK() && c.state <= dropped
}

func getCall(tx *store.Tx, key callKey) (call, bool) {
	row := tx.Row(callsBucket, key[:])
	c, ok := parseCall(key, row.Value)
	c.body = row.Body
	return c, ok
}

// walkCalls goes on with a walk over the calls whose keys start with prefix, skipping
// malformed ones.
func walkCalls(tx *store.Tx, w *store.Walk, prefix []byte, visit func(call)) error {
	return w.Rows(tx, callsBucket, prefix, func(row store.Row) error {
		if len(row.Key) == len(callKey{}) {
			if c, ok := parseCall(callKey(row.Key), row.Value); ok {
				visit(c)
			}
		}
		return nil
	})
}

func callerPrefix(caller store.Owner) []byte { return be.AppendUint64(nil, uint64(caller)) }

// split returns an envelope as it is stored: with a large payload as a body. staged is what
// Stage returned for the payload.
func split(tx *store.Tx, e engine.Envelope, staged *store.Pin) (engine.Envelope, store.Body) {
	var body store.Body
	if store.NeedsBody(len(e.Payload), 1) {
		e.Payload, body = nil, tx.Body(e.Payload, staged)
	}
	return e, body
}

// unstaged returns how much of a payload the transaction that stores it has to write.
func unstaged(payload []byte, staged *store.Pin) int {
	if staged != nil {
		return 0
	}
	return len(payload)
}

// joined undoes split, with a result that outlasts the transaction. If the body is too large
// to read under the write lock, it returns that for the caller to read afterwards.
func joined(tx *store.Tx, e engine.Envelope, body store.Body) (_ engine.Envelope, unread store.Body) {
	switch {
	case body.None():
		e = copied(e)
	case body.Size <= store.MaxLockedRead:
		e.Payload = tx.ReadBody(body)
	default:
		unread = body
	}
	return e, unread
}

func (c *call) put(tx *store.Tx) {
	value := make([]byte, 0, rowOverhead+len(c.endpoint)+len(c.response.Payload)+len(c.response.Headers))
	stored := c.state
	if c.ttl != 0 {
		stored += hasTTL
	}
	value = binary.AppendUvarint(binary.AppendUvarint(value, uint64(stored)), uint64(c.worker))
	value = store.AppendField(binary.AppendUvarint(value, uint64(c.since)), c.endpoint)
	if c.ttl != 0 {
		value = binary.AppendUvarint(value, uint64(c.ttl))
	}
	if c.state == answered {
		value = appendEnvelope(value, c.response)
	}
	tx.PutRow(callsBucket, store.Row{Key: c.key[:], Value: value, Body: c.body})
}

// rowOverhead is enough for all of a row but its endpoint, payload and headers.
const rowOverhead = 96

func (c *call) requestKey() []byte {
	return append(store.AppendField(make([]byte, 0, len(c.endpoint)+3+idSize), c.endpoint), c.key[idSize:]...)
}

// A request is the value of a row of requestsBucket.
type request struct {
	caller   store.Owner
	deadline int64
	engine.Envelope
}

func (r request) encode() []byte {
	value := binary.AppendUvarint(make([]byte, 0, rowOverhead+len(r.Payload)+len(r.Headers)), uint64(r.caller))
	return appendEnvelope(binary.AppendUvarint(value, uint64(r.deadline)), r.Envelope)
}

// parseRequest reads a row of requestsBucket, and finds its call.
func parseRequest(tx *store.Tx, key, value []byte) (request, call, bool) {
	d := store.NewDecoder(value)
	r := request{caller: store.Owner(d.Uint()), deadline: int64(d.Uint()), Envelope: parseEnvelope(&d)}
	if !d.OK() || len(key) <= idSize {
		return r, call{}, false
	}
	c, ok := getCall(tx, keyOf(r.caller, be.Uint64(key[len(key)-idSize:])))
	return r, c, ok && c.state.waiting() && bytes.Equal(c.requestKey(), key)
}

func appendEnvelope(dst []byte, e engine.Envelope) []byte {
	dst = store.AppendField(binary.AppendUvarint(dst, uint64(e.Outcome)), e.Stream)
	dst = store.AppendField(binary.AppendUvarint(dst, uint64(e.Size)), e.Payload)
	if e.Headers != "" {
		dst = store.AppendField(dst, e.Headers)
	}
	return dst
}

func parseEnvelope(d *store.Decoder) engine.Envelope {
	e := engine.Envelope{Outcome: engine.Outcome(d.Uint()), Stream: string(d.Field()), Size: int64(d.Uint()), Payload: d.Field()}
	if d.More() { // an envelope ends its row
		e.Headers = engine.Headers(d.Field())
	}
	return e
}

// copied returns an envelope that outlasts the transaction it was read in.
func copied(e engine.Envelope) engine.Envelope {
	e.Payload = bytes.Clone(e.Payload)
	return e
}

// A streamRow is a row of streamsBucket. It is written before its body is created and
// deleted after that is removed, so that no kill can leave a body without a row.
type streamRow struct {
	id    string
	owner store.Owner // removes the body; if it is dead or noOwner, any handle may
	store string
}

const noOwner store.Owner = 0

func parseStream(id, value []byte) (streamRow, bool) {
	d := store.NewDecoder(value)
	s := streamRow{id: string(id), owner: store.Owner(d.Uint()), store: string(d.Field())}
	return s, d.OK() && engine.IsStreamID(s.id)
}

// walkStreams goes on with a walk over the streams, skipping malformed rows.
func walkStreams(tx *store.Tx, w *store.Walk, visit func(streamRow)) error {
	return w.Rows(tx, streamsBucket, nil, func(row store.Row) error {
		if s, ok := parseStream(row.Key, row.Value); ok {
			visit(s)
		}
		return nil
	})
}

func (s streamRow) put(tx *store.Tx) {
	tx.Put(streamsBucket, []byte(s.id), store.AppendField(binary.AppendUvarint(nil, uint64(s.owner)), s.store))
}

// disownStream leaves a stream, if there is one, without an owner.
func disownStream(tx *store.Tx, id string) {
	if id == "" {
		return
	}
	if s, ok := parseStream([]byte(id), tx.Get(streamsBucket, []byte(id))); ok {
		s.owner = noOwner
		s.put(tx)
	}
}
