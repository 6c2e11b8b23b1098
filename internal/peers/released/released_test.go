package released_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/peers/released"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/sample"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
)

var record = flag.Bool("record", false, "save the release's large samples in testdata/format-1, which must have none yet")

var (
	release released.Release
	command string // of this version
)

func TestMain(m *testing.M) {
	testproc.Dispatch()
	dir := dbtest.Must(os.MkdirTemp("", "released"))
	defer os.RemoveAll(dir)
	release, command = dbtest.Must(released.Build(dir)), filepath.Join(dir, "present")
	if out, err := exec.Command("go", "build", "-C", "../../..", "-ldflags=-s -w", "-o", command, "./cmd/rlite").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("build rlite: %v\n%s", err, out))
	}
	m.Run()
}

func newPath(t *testing.T) string { return filepath.Join(t.TempDir(), "test.db") }

// startOld starts a process of the release, which must succeed in the requests.
func startOld(t *testing.T, path string, requests ...string) *testproc.Child {
	t.Helper()
	return ask(testproc.Launch(t, exec.Command(release.Library, path)), requests...)
}

func ask(child *testproc.Child, requests ...string) *testproc.Child {
	for _, request := range requests {
		child.Say(request)
		child.Expect("ok")
	}
	return child
}

// run fails unless a command exits with status and prints want.
func run(t *testing.T, binary, path string, status int, want string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(dbtest.Context(t), binary, append([]string{"--db", path}, args...)...)
	out, _ := cmd.CombinedOutput() // the status says more
	if got := cmd.ProcessState.ExitCode(); got != status || !strings.Contains(string(out), want) {
		t.Errorf("%s %v: status %d, want %d and %q:\n%s", binary, args, got, status, want, out)
	}
}

func wantSample(t *testing.T, db *rlite.DB) {
	t.Helper()
	ctx := dbtest.Context(t)
	if format := dbtest.Must(db.Info(ctx)).Format; format != store.Format {
		t.Errorf("the format is %d", format)
	}
	dbtest.WantError(t, errors.Join(db.Check(ctx, nil), sample.Verify(ctx, db), db.Check(ctx, nil)), nil)
}

// eachOldFile runs test on what the release leaves when it closes, and when it is killed.
func eachOldFile(t *testing.T, test func(t *testing.T, path string)) {
	for _, end := range []string{"closed", "killed"} {
		t.Run(end, func(t *testing.T) {
			path := newPath(t)
			old := startOld(t, path, "open", "fill")
			if end == "closed" {
				ask(old, "close")
			}
			old.Kill()
			test(t, path)
		})
	}
}

func TestUpgrade(t *testing.T) {
	eachOldFile(t, func(t *testing.T, path string) {
		if *record {
			sample.Save("../../../testdata/format-1", "large-"+filepath.Base(t.Name()), path)
		}
		db := dbtest.Open(t, path)
		wantSample(t, db)
		dbtest.OK(db.Close())
		if files := dbtest.Must(os.ReadDir(filepath.Dir(path))); len(files) != 1 {
			t.Errorf("the folder has %v, want only the database", files)
		}
	})
}

func TestReleaseOpensWhatWasInspected(t *testing.T) {
	eachOldFile(t, func(t *testing.T, path string) {
		before, backup := sample.Folder(path), newPath(t)
		run(t, command, path, 0, "mailer", "info")
		run(t, command, path, 0, "ok", "check")
		run(t, command, path, 0, "wrote", "backup", backup)
		if !maps.Equal(before, sample.Folder(path)) {
			t.Error("the files have changed")
		}
		second := newPath(t)
		dbtest.OK(os.WriteFile(second, dbtest.Must(os.ReadFile(backup)), 0o600))
		run(t, release.Command, backup, 0, "ok", "check")
		startOld(t, backup, "open", "verify", "close")
		startOld(t, path, "open", "verify", "close")
		wantSample(t, dbtest.Open(t, second))
	})
}

func TestRefusedBesideTheRelease(t *testing.T) {
	path := newPath(t)
	old := startOld(t, path, "open", "fill")
	old.Stop() // so that only this version could change the files
	before := sample.Folder(path)
	_, err := rlite.Open(path)
	dbtest.WantError(t, err, rlite.ErrBusy, "older")
	run(t, command, path, 1, "older", "info")
	run(t, command, path, 1, "older", "publish", "orders", "refused")
	if !maps.Equal(before, sample.Folder(path)) {
		t.Error("the files have changed")
	}
	old.Continue()
	run(t, release.Command, path, 0, "mailer", "info")
	ask(old, "check", "close")
	wantSample(t, dbtest.Open(t, path))
}

// filler fills the database in the present format, and closes it at the end of its input.
var filler = testproc.NewRole("filler", func(args []string) error {
	db := dbtest.Must(rlite.Open(args[0]))
	sample.Fill(context.Background(), db)
	fmt.Println("filled")
	testproc.Hear()
	return db.Close()
})

func wantRefusal(t *testing.T, path string) {
	t.Helper()
	old := startOld(t, path)
	old.Say("open")
	old.Expect("ErrNewerFormat")
	run(t, release.Command, path, 1, "newer", "publish", "orders", "refused")
}

func TestReleaseRefusesThePresentFormat(t *testing.T) {
	for state, reach := range map[string]func(*testproc.Child){
		"closed": (*testproc.Child).Finish, "killed": (*testproc.Child).Kill, "open": func(*testproc.Child) {},
	} {
		t.Run(state, func(t *testing.T) {
			path := newPath(t)
			child := filler.Start(t, path)
			child.Expect("filled")
			reach(child)
			before := sample.Folder(path)
			if wantRefusal(t, path); state == "open" {
				child.Finish()
			} else if !maps.Equal(before, sample.Folder(path)) {
				t.Error("the files have changed")
			}
			wantSample(t, dbtest.Open(t, path))
		})
	}
	t.Run("just upgraded", func(t *testing.T) {
		eachOldFile(t, func(t *testing.T, path string) {
			db := dbtest.Open(t, path)
			wantRefusal(t, path)
			wantSample(t, db)
		})
	})
}
