package store

import "github.com/rlitego/rlite-go/internal/store/wake"

// An ID names an inbox, its FIFO and its lock file.
type ID = wake.ID

// NewID returns a random ID.
func NewID() ID { return wake.NewID() }

// ParseID is the inverse of ID.String.
func ParseID(digits []byte) (id ID, ok bool) { return wake.ParseID(digits) }

// An Address says where an inbox is. It may be stored.
type Address wake.Address

// Inbox returns the name of the address's list.
func (a Address) Inbox(bucket Bucket) ListName {
	return ListName{Bucket: bucket, Key: a.ID.String(), Slot: a.Slot + 1}
}

// Room returns the event that tells a writer that the inbox has been read or closed.
func (a Address) Room() Event { return wake.Address(a).Room() }
