package cli

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/rlitego/rlite-go/internal/cli/database"
	"github.com/rlitego/rlite-go/rlite"
)

// testTimeout bounds every wait. Only a failing test uses it up.
const testTimeout = 30 * time.Second

// quickExit stops a binary built with -race from sleeping for a second at exit.
const quickExit = "atexit_sleep_ms=0"

// TestMain puts this binary on the PATH as rlite.
func TestMain(m *testing.M) {
	// If the tests are a script's background job, their children would inherit an ignored SIGINT.
	if filepath.Base(os.Args[0]) != "rlite" && signal.Ignored(os.Interrupt) {
		signal.Notify(make(chan os.Signal, 1), os.Interrupt)
	}
	testscript.Main(m, map[string]func(){"rlite": Main})
}

// TestScripts runs testdata/script/*.txtar, with two commands of its own:
//
//	status N PROGRAM ARG...   like exec, but wants exit status N
//	subscribed N              waits until rlite.db has N live subscribers
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata/script",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("GORACE", quickExit)
			env.Setenv("G_SLICE", os.Getenv("G_SLICE")) // for qemu: see docs/contributing.md
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"status":     scriptStatus,
			"subscribed": scriptSubscribed,
		},
	})
}

func scriptStatus(ts *testscript.TestScript, negated bool, args []string) {
	if negated || len(args) < 2 {
		ts.Fatalf("usage: status N PROGRAM ARG...")
	}
	status, err := 0, ts.Exec(args[1], args[2:]...)
	if failure, ok := errors.AsType[*exec.ExitError](err); ok {
		status, err = failure.ExitCode(), nil
	}
	ts.Check(err)
	if strconv.Itoa(status) != args[0] {
		ts.Fatalf("exit status %d, want %s", status, args[0])
	}
}

func scriptSubscribed(ts *testscript.TestScript, negated bool, args []string) {
	if negated || len(args) != 1 {
		ts.Fatalf("usage: subscribed N")
	}
	db, err := rlite.Open(ts.MkAbs(database.DefaultPath))
	ts.Check(err)
	defer db.Close()
	if !eventually(func() bool {
		info, err := db.Info(context.Background())
		ts.Check(err)
		live := 0
		for _, s := range info.PubSub.Subscribers {
			live += min(1, len(s.Channels)+len(s.Patterns))
		}
		return strconv.Itoa(live) == args[0]
	}) {
		ts.Fatalf("never had %s subscribers", args[0])
	}
}

// eventually reports whether condition comes true.
func eventually(condition func() bool) bool {
	for deadline := time.Now().Add(testTimeout); time.Now().Before(deadline); time.Sleep(2 * time.Millisecond) {
		if condition() {
			return true
		}
	}
	return false
}
