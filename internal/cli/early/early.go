// Package early has the program set up its signal handling while other packages are being
// initialised, which saves a short command a twentieth of its time. Only main imports it.
//
// Go initialises a package once its imports are, so this one must import little.
package early

import (
	"github.com/rlitego/rlite-go/internal/cli/signals"
	"github.com/rlitego/rlite-go/internal/sys/guard"
)

func init() {
	if !guard.Requested() { // a guard has its own handling
		signals.Catch()
	}
}
