// Package wake puts goroutines to sleep until another goroutine, in any process,
// has work for them.
//
// An [Endpoint] is a place to sleep: a slot in the journal, a FIFO, and a lock file
// that shows that its process is alive. Each inbox has an endpoint of its own. All
// goroutines of a handle that wait for an [Event] share one, the listener. A [Hub]
// holds the endpoints of one handle.
//
// No wake-up is lost, because both sides write before they read:
//
//	sleeper: set the slot's Asleep flag; check for work; read the FIFO
//	waker:   commit the work; clear the flag; if it was set, write to the FIFO
//
// A waker may die between any two of its steps. The store's maintenance tick covers
// that case with [Endpoint.WakeIfOverdue] and [Hub.WakeAddress].
package wake
