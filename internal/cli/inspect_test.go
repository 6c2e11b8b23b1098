package cli

import (
	"bufio"
	"maps"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/sample"
	"github.com/rlitego/rlite-go/rlite"
)

// unpackOld returns the path of a sample of format 1, which is rlite.db in a new folder.
func unpackOld(t *testing.T, name string) string {
	path := filepath.Join(t.TempDir(), "rlite.db")
	sample.Unpack("../../testdata/format-1", name, path)
	return path
}

func commandBeside(t *testing.T, path, line string) *exec.Cmd {
	cmd := exec.CommandContext(dbtest.Context(t), "rlite", strings.Fields(line)...)
	cmd.Dir, cmd.Env = filepath.Dir(path), append(cmd.Environ(), "RLITE_DB=", "GORACE="+quickExit)
	return cmd
}

// aboutTheFile matches what differs between a database and its upgraded copy.
var aboutTheFile = regexp.MustCompile(`"(path|format|generation|file_bytes|journal_used_bytes)": ?[^,]*,`)

func TestInspectingNeverUpgrades(t *testing.T) {
	for _, name := range []string{"closed", "killed", "large-killed"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			old, upgraded := unpackOld(t, name), unpackOld(t, name)
			dbtest.OK(dbtest.Must(rlite.Open(upgraded)).Close())
			before := sample.Folder(old)
			output := func(path, line string) string {
				out, err := commandBeside(t, path, line).CombinedOutput()
				if err != nil {
					t.Fatalf("rlite %s: %v\n%.500s", line, err, out)
				}
				if path == old && !maps.Equal(before, sample.Folder(old)) {
					t.Fatalf("rlite %s has changed the files", line)
				}
				return aboutTheFile.ReplaceAllString(string(out), "")
			}
			lines := []string{"info --json", "check", "durable parked mailer --format json"}
			if name == "killed" {
				lines = append(lines, "durable list --json", "durable info mailer --json", "queue list --json", "queue info jobs --json",
					"priority list", "priority info pages", "priority stats pages", "priority peek pages", "priority score pages 6",
					"lock list", "lock info deploy", "semaphore list", "semaphore info gpus", "__complete subscribe o")
			}
			for _, line := range lines {
				if got, want := output(old, line), output(upgraded, line); got != want {
					t.Errorf("rlite %s:\n got %.3000s\nwant %.3000s", line, got, want)
				}
			}
			backup := filepath.Join(t.TempDir(), "rlite.db")
			output(old, "backup "+backup)
			if out := string(dbtest.Must(commandBeside(t, backup, "info --json").Output())); !regexp.MustCompile(`"format": ?1,`).MatchString(out) {
				t.Errorf("the backup is not of format 1: %.200s", out)
			}
		})
	}
}

func TestTopLetsGoOfAnOldFileBetweenPages(t *testing.T) {
	path := unpackOld(t, "killed")
	before := sample.Folder(path)
	dbtest.OK(commandBeside(t, path, "top --count 2 --interval 1ms").Run())
	if !maps.Equal(before, sample.Folder(path)) {
		t.Error("top has changed the files")
	}

	top := commandBeside(t, path, "top --interval 20ms")
	lines := bufio.NewScanner(dbtest.Must(top.StdoutPipe()))
	dbtest.OK(top.Start())
	defer func() {
		_ = top.Process.Kill()
		_ = top.Wait()
	}()
	await := func(text string) {
		for lines.Scan() {
			if strings.Contains(lines.Text(), text) {
				return
			}
		}
		t.Fatalf("top never showed %q", text)
	}
	await("mailer")
	db := dbtest.Open(t, path, rlite.WithBusyTimeout(testTimeout))
	dbtest.OK(db.Queue("newcomer").Create(t.Context(), 1))
	if await("newcomer"); dbtest.Must(db.Info(t.Context())).Format != store.Format {
		t.Error("the file was not upgraded")
	}
}
