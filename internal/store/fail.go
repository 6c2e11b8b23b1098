package store

// Decoded ends the transaction with [ErrCorrupt] unless d has read its row
// without fault.
func (tx *Tx) Decoded(d *Decoder, bucket Bucket, key []byte) {
	if !d.OK() {
		must(Corrupt("the row %.60q in %s is malformed", key, bucket))
	}
}

// Fail ends the transaction with err, as its own methods do.
func (tx *Tx) Fail(err error) { must(err) }
