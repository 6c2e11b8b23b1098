package manual

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
)

// root is the top of the module, from where the tests run.
const root = "../../.."

// bin is the folder for the programs that the tests build.
var bin string

func TestMain(m *testing.M) {
	bin = dbtest.Must(os.MkdirTemp("", "manual"))
	dbtest.OK(os.Unsetenv("RLITE_DB"))
	defer os.RemoveAll(bin)
	m.Run()
}

func read(path string) string { return string(dbtest.Must(os.ReadFile(path))) }

// pages returns the paths of the README and of every page of the manual.
func pages() []string {
	all := []string{filepath.Join(root, "README.md")}
	for _, pattern := range []string{"docs/*.md", "docs/*/*.md"} {
		all = append(all, dbtest.Must(filepath.Glob(filepath.Join(root, pattern)))...)
	}
	return all
}

// goCommand runs the go command at the top of the module, and returns its output.
func goCommand(args ...string) (string, error) {
	var stderr strings.Builder
	cmd := exec.Command("go", args...)
	cmd.Dir, cmd.Stderr = root, &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("go %s: %w\n%s", args[0], err, &stderr)
	}
	return string(out), nil
}

// build builds the command and the recipes into bin.
var build = sync.OnceValues(func() (string, error) {
	return goCommand("build", "-ldflags=-s -w", "-o", bin, "./cmd/rlite", "./docs/recipes/...")
})

// buildProgram builds a page's whole program into bin.
func buildProgram(t *testing.T, name, source string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "main.go")
	dbtest.OK(os.WriteFile(path, []byte(source), 0o600))
	if _, err := goCommand("build", "-ldflags=-s -w", "-o", filepath.Join(bin, name), path); err != nil {
		t.Fatal(err)
	}
}

// A folder is where a test runs programs, which share the database rlite.db there.
type folder struct {
	t   *testing.T
	dir string
}

func newFolder(t *testing.T) folder {
	t.Helper()
	if _, err := build(); err != nil {
		t.Fatal(err)
	}
	return folder{t, t.TempDir()}
}

func (f folder) path(name string) string { return filepath.Join(f.dir, name) }

// start starts a program from bin. The line is split at spaces.
func (f folder) start(line string) *testproc.Child {
	f.t.Helper()
	words := strings.Fields(line)
	cmd := exec.Command(filepath.Join(bin, filepath.Base(words[0])), words[1:]...)
	cmd.Dir = f.dir
	return testproc.Launch(f.t, cmd)
}

// run runs a program, which must succeed, and returns the lines that it printed.
func (f folder) run(line string) (printed []string) {
	f.t.Helper()
	child := f.start(line)
	child.Finish()
	for line := range child.Lines() {
		printed = append(printed, line)
	}
	return printed
}

// interrupt does what Ctrl-C does, and expects the program to end in success.
func interrupt(child *testproc.Child) {
	dbtest.OK(child.Cmd.Process.Signal(os.Interrupt))
	child.Finish()
}
