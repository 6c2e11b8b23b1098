// Command rlite publishes and subscribes through a database file that processes
// share, and maintains that file. Run "rlite help" for its commands.
package main

import (
	"github.com/rlitego/rlite-go/internal/cli"
	_ "github.com/rlitego/rlite-go/internal/cli/early"
)

func main() { cli.Main() }
