package manual

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
)

func TestReadmeProgramRuns(t *testing.T) {
	t.Parallel()
	buildProgram(t, "hello", snippetsOf(filepath.Join(root, "README.md"))[0].code)
	if got := newFolder(t).run("hello"); !slices.Equal(got, []string{"news: hello"}) {
		t.Errorf("the program prints %q", got)
	}
}

var (
	savedProgram = regexp.MustCompile("(?s)Save this as\\s+`(\\w+)/main.go`.*?```go\n(.*?)```")
	tutorialStep = regexp.MustCompile(`(?m)^\| ([AB]) \|(.*)\|(.*)\|(.*)\|$`)
	quoted       = regexp.MustCompile("`([^`]*)`")
)

// The tutorial's tables are its script: each row is a terminal, what to type there, and what the two
// terminals then print. Terminal A's commands end by themselves, and terminal B's at Ctrl-C.
func TestTutorial(t *testing.T) {
	t.Parallel()
	f, page := newFolder(t), read(filepath.Join(root, "docs", "tutorial.md"))
	programs, steps := savedProgram.FindAllStringSubmatch(page, -1), tutorialStep.FindAllStringSubmatch(page, -1)
	if len(programs) == 0 || len(steps) == 0 {
		t.Fatalf("found %d programs and %d steps", len(programs), len(steps))
	}
	for _, program := range programs {
		buildProgram(t, program[1], program[2])
	}
	linesIn := func(cell string) (lines []string) {
		for _, match := range quoted.FindAllStringSubmatch(cell, -1) {
			lines = append(lines, match[1])
		}
		return lines
	}
	expect := func(child *testproc.Child, lines []string) {
		for _, line := range lines {
			child.Expect(line)
		}
	}

	var background, inB *testproc.Child
	for _, step := range steps {
		terminal, typed, wantInA := step[1], strings.Trim(step[2], " `"), linesIn(step[3])
		t.Log(terminal, typed)
		switch {
		case typed == "Ctrl-C":
			dbtest.OK(inB.Cmd.Process.Signal(os.Interrupt))
			if err := inB.Wait(); err != nil && err.Error() != "signal: interrupt" {
				t.Fatal(err)
			}
			for line := range inB.Lines() {
				t.Errorf("B also prints %q", line)
			}
		case typed == "kill -9 $!":
			background.Kill()
		case terminal == "B":
			inB = f.start(typed)
		case strings.HasSuffix(typed, "&"):
			background = f.start(strings.TrimSuffix(typed, "&"))
			expect(background, wantInA)
		default:
			if got := f.run(typed); !slices.Equal(got, wantInA) {
				t.Fatalf("A prints %q, want %q", got, wantInA)
			}
		}
		expect(inB, linesIn(step[4]))
	}
}
