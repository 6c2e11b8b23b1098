package engine

import "sync"

// A batch of deliveries is garbage as soon as package pubsub has converted it. Reusing its memory
// halves what a busy member allocates.
const leastPooled, mostPooled = 128, 256

var deliveryPool = sync.Pool{New: func() any { return new([mostPooled]Delivery) }}

// NewDeliveries returns an empty slice with room for n deliveries.
func NewDeliveries(n int) []Delivery {
	if n < leastPooled || n > mostPooled {
		return make([]Delivery, 0, n)
	}
	return deliveryPool.Get().(*[mostPooled]Delivery)[:0]
}

// RecycleDeliveries takes back a result of [Member.Take], which nobody may use afterwards.
func RecycleDeliveries(batch []Delivery) {
	if cap(batch) == mostPooled {
		clear(batch)
		deliveryPool.Put((*[mostPooled]Delivery)(batch[:mostPooled]))
	}
}
