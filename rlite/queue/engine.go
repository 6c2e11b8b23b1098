package queue

import "github.com/rlitego/rlite-go/internal/engine"

// anyEngine is what the public types stand on: the file, or Redis.
type anyEngine = engine.Queues[Info]

func init() {
	engine.Lend(newFileEngine)
	engine.Lend(newQueue)
}
