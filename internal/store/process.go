package store

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
)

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
