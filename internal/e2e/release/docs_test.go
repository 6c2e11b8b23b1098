package release

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
)

func read(path string) string { return string(dbtest.Must(os.ReadFile(path))) }

func TestReadmeProgramRuns(t *testing.T) {
	_, program, _ := strings.Cut(read(filepath.Join(root, "README.md")), "```go\n")
	program, _, _ = strings.Cut(program, "```")
	dir := t.TempDir()
	source, binary := filepath.Join(dir, "main.go"), filepath.Join(dir, "hello")
	dbtest.OK(os.WriteFile(source, []byte(program), 0o600))
	if out, err := exec.CommandContext(t.Context(), "go", "build", "-o", binary, source).CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, out)
	}
	run := exec.CommandContext(dbtest.Context(t), binary)
	run.Dir = dir
	if out, err := run.CombinedOutput(); err != nil || string(out) != "news: hello\n" {
		t.Errorf("the program says %q, and ends with %v", out, err)
	}
}

var (
	link      = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
	heading   = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInSlug = regexp.MustCompile(`[^a-z0-9 _-]`)
	codeBlock = regexp.MustCompile("(?s)```.*?```")
)

func hasAnchor(page, anchor string) bool {
	for _, match := range heading.FindAllStringSubmatch(page, -1) {
		if strings.ReplaceAll(notInSlug.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-") == anchor {
			return true
		}
	}
	return false
}

func TestDocsLinkUp(t *testing.T) {
	readme := filepath.Join(root, "README.md")
	for _, page := range append(dbtest.Must(filepath.Glob(filepath.Join(root, "docs", "*.md"))), readme) {
		if page != readme && !strings.Contains(read(readme), "(docs/"+filepath.Base(page)+")") {
			t.Errorf("the README does not list %s", page)
		}
		for _, match := range link.FindAllStringSubmatch(codeBlock.ReplaceAllString(read(page), ""), -1) {
			target := page
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(page), match[1])
			}
			if _, err := os.Stat(target); err != nil || match[2] != "" && !hasAnchor(read(target), match[2]) {
				t.Errorf("%s: the link %s leads nowhere", page, match[0][1:])
			}
		}
	}
}

var testName = regexp.MustCompile("`(?:\\w+\\.)?((?:Test|Fuzz)\\w+)`")

func TestDocsNameTestsThatExist(t *testing.T) {
	var tests strings.Builder
	dbtest.OK(filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, "_test.go") {
			tests.WriteString(read(path))
		}
		return err
	}))
	for _, page := range dbtest.Must(filepath.Glob(filepath.Join(root, "docs", "*.md"))) {
		for _, match := range testName.FindAllStringSubmatch(read(page), -1) {
			if !strings.Contains(tests.String(), "func "+match[1]+"(") {
				t.Errorf("%s names %s, which does not exist", page, match[1])
			}
		}
	}
}
