package store

// A privateLog is a copy of the log on the heap. A handle that syncs every commit
// writes its operations there, for the reason given at [journal.Journal.CommitFrom].
type privateLog struct {
	log    []byte
	resets uint64 // index.resets when the copy was started
	end    uint32 // how many bytes have been copied
}

// open brings the copy up to date, and makes x read and write it until the transaction
// ends.
func (d *privateLog) open(x *index) {
	if d.log == nil {
		d.log = make([]byte, len(x.log))
	}
	if d.resets != x.resets {
		d.resets, d.end = x.resets, 0
	}
	copy(d.log[d.end:x.at.Offset], x.log[d.end:])
	x.log, d.end = d.log, x.at.Offset
}
