package journal

// prefetch asks for the two cache lines at p, to write to them.
//
//go:noescape
func prefetch(p *byte)
