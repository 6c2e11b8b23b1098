package store

// A draft is a private copy of the log, in which a handle that syncs every commit
// writes its operations.
type privateLog struct {
	log    []byte
	resets uint64 // of the index whose log it copies
	end    uint32 // how far
}

// open has x read and write the copy, until the transaction ends.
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
