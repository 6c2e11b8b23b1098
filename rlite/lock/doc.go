// Package lock is mutexes and semaphores between processes.
//
// Get one from a database of package rlite:
//
//   - a [Mutex] needs no setting up, and exists only while it is held;
//   - a [Semaphore] has slots that an administrator creates, resizes and deletes;
//   - a [TransientSemaphore] has several slots, but like a mutex exists only while it is held;
//   - a [PersistentMutex] is a semaphore of one slot, enabled and disabled centrally.
//
// Acquiring any of them gives a [Lock]. Waiters are served in the order in which
// they came. A holder keeps its slot until it releases it, closes its database or
// dies, however slow or stopped it is, and no change of size gives a held slot to
// anyone else. Locks are not reentrant: two acquisitions exclude each other even
// within one goroutine.
//
// On Redis a slot is a lease, which is renewed in the background. There a holder that
// is stopped or cut off for too long loses it: see [Lock.Expiry].
package lock
