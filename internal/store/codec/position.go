package codec

// FrameSize is the size of the length that precedes each list entry in bbolt.
const FrameSize = 4

// A Position is a place between two entries of a list: how many entries came
// before it, and how many bytes with their frames.
type Position struct{ Seq, Off uint64 }

// After returns the position that follows an entry of size bytes at p.
func (p Position) After(size int) Position {
	return Position{Seq: p.Seq + 1, Off: p.Off + FrameSize + uint64(size)}
}

// UpTo reports whether p is at or before q.
func (p Position) UpTo(q Position) bool { return p.Seq <= q.Seq && p.Off <= q.Off }

// Bytes returns the total size of the entries before p.
func (p Position) Bytes() uint64 { return p.Off - FrameSize*p.Seq }
