package main

import (
	"context"
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
)

// The systems whose parties are written in C.
const (
	sysZeroMQ = "zeromq"
	sysRing   = "ring" // the physical limit: shared memory with no lock or checksum
)

//go:embed native/party.c
var nativeSource string

// nativeProgram returns the path of the C program, compiled on first use so that
// this module builds without cgo or ZeroMQ.
func (s *suite) nativeProgram(ctx context.Context) (string, error) {
	path := filepath.Join(s.scratch, "native")
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	build := exec.CommandContext(ctx, "gcc", "-O2", "-Wall", "-o", path, "-x", "c", "-", "-lzmq")
	build.Stdin = strings.NewReader(nativeSource)
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("compile native/party.c, which needs gcc and libzmq3-dev: %w\n%s", err, out)
	}
	return path, nil
}

// nativeFlow is a flow of small messages from one publisher to subscriber processes,
// all written in C.
func nativeFlow(processes int) func(*trial) (figures, error) {
	return func(t *trial) (figures, error) {
		program, err := t.nativeProgram(t.ctx)
		if err != nil {
			return nil, err
		}
		subs := make([]*process, t.scaledClients(processes))
		count := t.paced(256, maxFlowBytes/smallSize)
		start := func(role string, index int) *process {
			cmd := exec.Command(program, t.endpoint.System, role, strconv.Itoa(count), strconv.Itoa(len(subs)), strconv.Itoa(index))
			cmd.Dir = t.dir
			return t.newProcess(role).start(cmd)
		}
		pub := start("publisher", 0)
		for i := range subs {
			subs[i] = start("subscriber", i)
		}
		return t.timeFlow([]*process{pub}, subs, count*len(subs))
	}
}
