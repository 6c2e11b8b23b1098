package store

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
)

// itemOverhead is about what the journal adds to an item of a list.
const itemOverhead = 16

// CheckItems checks a batch of a queue's items against the limits, and returns its
// size in the journal.
func (l Limits) CheckItems(items [][]byte) (size int, err error) {
	for i, item := range items {
		if err := l.CheckMessage(item); err != nil {
			if len(items) > 1 {
				err = fmt.Errorf("item %d of the batch: %w", i+1, err)
			}
			return 0, err
		}
		size += len(item) + itemOverhead
	}
	return size, CheckTransaction(size)
}

// ProgramName is what operators see this process's subscribers and members under.
func ProgramName() string {
	if len(os.Args) == 0 {
		return ""
	}
	return filepath.Base(os.Args[0])
}

// ClientName names this process as a producer or a consumer: "program[pid]@host".
// The result is shared, and must not be changed.
var ClientName = sync.OnceValue(func() []byte {
	program, _ := os.Executable() // the process id is enough to go by
	host, _ := os.Hostname()
	return fmt.Appendf(nil, "%s[%d]@%s", filepath.Base(program), os.Getpid(), host)
})
