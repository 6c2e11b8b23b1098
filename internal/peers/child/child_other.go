//go:build !linux

package child

import "os/exec"

// dieWithParent has no equivalent here: the parent must stop its children.
func dieWithParent(*exec.Cmd) {}
