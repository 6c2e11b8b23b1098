// Package queue is bounded first-in, first-out queues between processes.
//
// Get a [Queue] from an rlite.DB, and create it once. Put waits while the queue is
// full and Get while it is empty, so a producer and a consumer in unrelated
// processes form a pipe with back-pressure. Any number of each may share a queue,
// and each item goes to one consumer. Names and items are any bytes, and may be
// empty.
//
// A queue and its items last until they are deleted or taken, whoever has the
// database open. A caller holds nothing while it waits, so one that is killed or
// cancelled leaves no trace. A consumer that must not lose an item by dying uses
// [Queue.Reserve] in place of Get.
package queue
