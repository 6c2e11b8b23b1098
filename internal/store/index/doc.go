// Package index reads and writes the store's data: ordered maps, lists and bodies.
//
// A handle replays each segment of the journal into a layer of its [Index]. A read is
// the layers, newest first, laid over the database file. The result is the same whether
// or not the file already holds some of the oldest layers, wholly or in part. That is what
// lets a checkpoint write to the file while transactions go on.
//
// A [Tx] writes its operations straight into the newest segment, past the tail, and
// applies them to the index at once. Nothing here is safe for concurrent use, and a
// method that returns no error reports a failure by panicking with a [dberr.Abort].
package index
