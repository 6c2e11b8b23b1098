package lock

import "github.com/rlitego/rlite-go/internal/engine"

// What the public types stand on: the file, or Redis.
type (
	anyEngine = engine.Locks[Kind, Info]
	lockID    = engine.LockID[Kind]
)

func init() {
	engine.Lend(newFileEngine)
	engine.Lend(newMutex)
	engine.Lend(newSemaphore)
	engine.Lend(newPersistentMutex)
}
