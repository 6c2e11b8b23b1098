package filepubsub

import "github.com/rlitego/rlite-go/internal/store"

// What a member fetches from the backlog at once is one row of the bucket unacked:
// a bundle of parcels, under the id of the last. No other message of the subscription
// has an id within its range. A bundle is acknowledged whole at the cost of one row,
// and anything else first splits it into a row for each parcel.

// unbundle returns the parcels of a row, appended to dst.
func unbundle(tx *store.Tx, dst []parcel, key, value []byte) []parcel {
	d := store.NewDecoder(value)
	for first := true; first || d.More(); first = false {
		dst = append(dst, readParcel(&d))
	}
	tx.CheckDecoded(&d, unackedBucket, key)
	return dst
}

// bundleAt returns the member's first row that ends at or after a message. The
// parcels are valid until the next call.
func (l *ledger) bundleAt(member, id uint64) []parcel {
	key := l.rowKey(member, id)
	value := l.tx.Get(unackedBucket, key)
	if value == nil {
		for key, value = range l.tx.ScanFrom(unackedBucket, key[:idDigits+8], key) {
			break
		}
	}
	if value == nil {
		return nil
	}
	l.bundle = unbundle(l.tx, l.bundle[:0], key, value)
	return l.bundle
}

// split gives each parcel of a bundle a row of its own. The last replaces the bundle.
func (l *ledger) split(member uint64, bundle []parcel) {
	if len(bundle) > 1 {
		for _, p := range bundle {
			l.putParcel(unackedBucket, l.rowKey(member, p.id()), p)
		}
	}
}

// held returns all that a member holds, each parcel now in a row of its own.
func (l *ledger) held(member uint64) (all []parcel) {
	var bundles [][]parcel
	for key, value := range l.tx.Scan(unackedBucket, rowKey(l.id, member)) {
		bundles = append(bundles, unbundle(l.tx, nil, key, value))
	}
	for _, bundle := range bundles {
		l.split(member, bundle)
		all = append(all, bundle...)
	}
	return all
}
