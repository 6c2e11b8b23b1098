package manual

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite/metrics"
)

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
	readme, index := filepath.Join(root, "README.md"), filepath.Join(root, "docs", "README.md")
	for _, page := range pages() {
		name := dbtest.Must(filepath.Rel(filepath.Dir(index), page))
		if page != readme && !strings.Contains(read(readme), "(docs/"+name+")") {
			t.Errorf("the README does not list %s", name)
		}
		if page != readme && page != index && !strings.Contains(read(index), "("+name+")") {
			t.Errorf("docs/README.md does not list %s", name)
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
	for _, page := range pages() {
		for _, match := range testName.FindAllStringSubmatch(read(page), -1) {
			if !strings.Contains(tests.String(), "func "+match[1]+"(") {
				t.Errorf("%s names %s, which does not exist", page, match[1])
			}
		}
	}
}

var metricName = regexp.MustCompile(`\brlite_[a-z][a-z_]*`)

func TestDocsNameMetricsThatExist(t *testing.T) {
	exists := map[string]bool{}
	for _, family := range metrics.From(nil, time.Now(), 0) {
		exists[family.Name] = true
	}
	for _, page := range pages() {
		for _, name := range metricName.FindAllString(read(page), -1) {
			if !exists[name] {
				t.Errorf("%s names the metric %s, which does not exist", page, name)
			}
		}
	}
}
