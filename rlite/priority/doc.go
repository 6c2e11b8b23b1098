// Package priority is priority queues of item ids, shared between processes.
//
// Get a [Queue] from an rlite.DB; it comes into being with its first Update. Ids
// and priorities are unsigned 32-bit numbers. Update adds to an item's priority,
// so an item that is asked for often rises. Next removes the highest, and of
// equals the one that reached that priority first.
//
// A worker that must not lose an item by dying uses [Queue.Reserve] in place of
// Next.
package priority
