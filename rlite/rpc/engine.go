package rpc

import "github.com/rlitego/rlite-go/internal/engine"

// anyEngine is what the public types stand on: the file, or Redis.
type anyEngine = engine.Calls[Info]

func init() {
	engine.Lend(newFileEngine)
	engine.Lend(newEndpoint)
}
