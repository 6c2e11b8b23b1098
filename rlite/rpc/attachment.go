package rpc

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"io"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// Limits on the attachments of one request or response. Past any, sending it fails with
// rlite.ErrMessageTooLarge.
const (
	MaxAttachments        = 128
	MaxAttachmentIDBytes  = 256
	MaxAttachmentRefBytes = 4096
)

// An Attachment is one more stream of data in a [Message]. It has a Body or a Ref.
type Attachment struct {
	// ID names it within its message. If it is empty, the attachment gets a random one.
	ID string

	// Body, Size and Progress are as in a [Message].
	Body     io.Reader
	Size     int64
	Progress Progress

	// Ref says where the data already is, such as in a file, and nothing is copied. The receiver
	// can read it only through a [Resolver] of its own choice. The data must stay there for as long
	// as the receiver may read it. Size, unless it is 0, is checked as the receiver reads.
	Ref string
}

// A manifest lists the streams of a message that has attachments. Those that are copied lie one
// after another in one stored stream, behind the message's body, so that they come and go together.
// The manifest travels with the headers, under the empty name, which no header can have.
type manifest struct {
	hasBody bool
	entries []Attachment // without bodies
}

// newManifest checks a message's attachments. The caller fills in the sizes of those that it copies.
func newManifest(m Message) (manifest, error) {
	list := manifest{hasBody: isBody(m.Body)}
	if len(m.Attachments) > MaxAttachments {
		return list, fmt.Errorf("%w: %d attachments, and the limit is %d", store.ErrTooLarge, len(m.Attachments), MaxAttachments)
	}
	seen := map[string]bool{}
	for _, a := range m.Attachments {
		var err error
		switch {
		case len(a.ID) > MaxAttachmentIDBytes || len(a.Ref) > MaxAttachmentRefBytes:
			err = fmt.Errorf("%w: an id may have %d bytes, and a reference %d", store.ErrTooLarge, MaxAttachmentIDBytes, MaxAttachmentRefBytes)
		case isBody(a.Body) == (a.Ref != ""):
			err = errBodyOrRef
		case a.Size < 0:
			err = wrongSize(0, a.Size)
		case a.ID != "" && seen[a.ID]:
			err = errSameID
		}
		if seen[a.ID] = true; err != nil {
			return list, engine.WrapError("attachment", a.ID, err)
		}
		list.entries = append(list.entries, Attachment{ID: cmp.Or(a.ID, rand.Text()), Size: a.Size, Ref: a.Ref})
	}
	return list, nil
}

// before returns headers with the manifest in front.
func (m manifest) before(headers engine.Headers) engine.Headers {
	value := []byte{0}
	if m.hasBody {
		value[0] = 1
	}
	for _, a := range m.entries {
		value = store.AppendUints(store.AppendField(store.AppendField(value, a.ID), a.Ref), uint64(a.Size))
	}
	const noKey = "\x00\x00" // a first header with the empty name is a key: see engine.CutKey
	return noKey + engine.Headers(store.AppendField(store.AppendField(nil, ""), value)) + headers
}

func parseManifest(value string) (m manifest) {
	d := store.NewDecoder([]byte(value))
	for m.hasBody = d.Uint() != 0; d.More() && len(m.entries) < MaxAttachments; {
		if a := (Attachment{ID: string(d.Field()), Ref: string(d.Field()), Size: int64(d.Uint())}); d.OK() {
			m.entries = append(m.entries, a)
		}
	}
	return m
}
