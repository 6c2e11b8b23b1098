// Package sealed keeps an exported interface from being implemented outside this
// module, so that it can gain methods without breaking anyone.
package sealed

// Interface is embedded in an interface to seal it.
type Interface interface{ sealed() }

// Impl is embedded in a type that implements a sealed interface.
type Impl struct{}

func (Impl) sealed() {}
