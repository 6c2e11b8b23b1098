package store

// Commit commits what the transaction has written so far, and keeps the lock. It
// lets a cache that follows the transaction's own writes learn that they stand,
// before any other transaction can look at it. Slices and lists got earlier are
// no longer valid. After it, the function given to Update must return nil or a
// [Tx.Wait], or those whom it notified would not be woken.
func (tx *Tx) Commit() { must(tx.commit()) }
