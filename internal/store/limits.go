package store

import "fmt"

// Defaults and ceilings for [Limits].
const (
	DefaultMaxMessage = 64 << 20
	DefaultMaxName    = 16 << 10

	MaxMessage = 1 << 30
	MaxName    = 32000 // leaves room for an id in one of bbolt's keys
)

// maxTransaction keeps offsets in a transaction within 32 bits.
const maxTransaction = 1<<31 - 1

// Limits bound what users may hand to any of the systems.
type Limits struct{ MaxMessage, MaxName int }

func (l *Limits) setDefaults() {
	if l.MaxMessage == 0 {
		l.MaxMessage = DefaultMaxMessage
	}
	if l.MaxName == 0 {
		l.MaxName = DefaultMaxName
	}
}

// Limits returns the handle's limits.
func (s *Store) Limits() Limits { return s.opts.Limits }

// CheckName refuses a name past the limit.
func (l Limits) CheckName(name string) error {
	if len(name) > l.MaxName {
		return exceeded(ErrNameTooLong, len(name), l.MaxName)
	}
	return nil
}

// CheckNames is CheckName for each of names.
func (l Limits) CheckNames(names ...string) error {
	for _, name := range names {
		if err := l.CheckName(name); err != nil {
			return err
		}
	}
	return nil
}

// CheckMessage refuses a payload past the limit.
func (l Limits) CheckMessage(payload []byte) error {
	if len(payload) > l.MaxMessage {
		return exceeded(ErrTooLarge, len(payload), l.MaxMessage)
	}
	return nil
}

// CheckTransaction refuses a transaction that would write too many bytes.
func CheckTransaction(size int) error {
	if size > maxTransaction {
		return fmt.Errorf("one transaction: %w", exceeded(ErrTooLarge, size, maxTransaction))
	}
	return nil
}

func exceeded(err error, size, limit int) error {
	return fmt.Errorf("%w: %d bytes, and the limit is %d", err, size, limit)
}

// itemOverhead is about what the journal adds to an item of a list.
const itemOverhead = 16

// CheckItems checks a batch of a queue's items against the limits, and returns its
// size in the journal.
func (l Limits) CheckItems(items [][]byte) (size int, err error) {
	for i, item := range items {
		if err := l.CheckMessage(item); err != nil {
			if len(items) > 1 {
				err = fmt.Errorf("item %d of the batch: %w", i+1, err)
			}
			return 0, err
		}
		size += len(item) + itemOverhead
	}
	return size, CheckTransaction(size)
}
