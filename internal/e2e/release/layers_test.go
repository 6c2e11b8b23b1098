package release

import (
	"encoding/json"
	"go/ast"
	"go/doc"
	"go/parser"
	"go/token"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
)

const module = "github.com/rlitego/rlite-go/"

// layers is the table of docs/architecture.md, from the top. A package imports only
// from the rows below its own.
var layers = [][]string{
	{"cmd/rlite"},
	{"internal/wire/server", "internal/sys/guard"},
	{"rlite/redis"},
	{"rlite"},
	{"internal/backend", "internal/wire/command"},
	{"pubsub"},
	{"rlite/queue", "rlite/priority", "rlite/rpc", "rlite/lock"},
	{"internal/engine", "internal/engine/option"},
	{"internal/store"},
	{"internal/store/journal", "internal/pattern", "internal/wire/resp"},
	{"fifo"},
	{"gc"},
	{"internal/sys/failpoint", "internal/sys/perm", "internal/sys/rawcall"},
}

// forTests are outside the layers, so the product imports none of them.
var forTests = []string{
	"internal/testkit/transcript", "internal/testkit/conformance", "internal/testkit/dbtest", "internal/testkit/example", "internal/e2e/faults",
	"internal/testkit/linear", "internal/e2e/release", "internal/testkit/servertest", "internal/testkit/testproc",
}

// confined are imports from outside the module, and the packages that may have them.
var confined = map[string][]string{
	"unsafe":                 {"internal/store/journal", "internal/sys/rawcall"},
	"go.etcd.io/bbolt":       {"internal/store"},
	"github.com/gofrs/flock": {"gc"},
	"github.com/gobwas/glob": {"internal/pattern"},
	"github.com/redis/":      {"rlite/redis", "cmd/rlite"},
	"github.com/spf13/cobra": {"cmd/rlite"},
}

type listing struct {
	ImportPath, Name, Dir              string
	Imports, TestGoFiles, XTestGoFiles []string
}

// packages lists the module's packages for an operating system, by their folders.
func packages(t *testing.T, goos string) map[string]listing {
	cmd := exec.CommandContext(t.Context(), "go", "list", "-json", "./...")
	cmd.Dir, cmd.Env = root, append(cmd.Environ(), "GOOS="+goos)
	all := map[string]listing{}
	for in := json.NewDecoder(strings.NewReader(string(dbtest.Must(cmd.Output())))); in.More(); {
		var p listing
		dbtest.OK(in.Decode(&p))
		all[strings.TrimPrefix(p.ImportPath, module)] = p
	}
	return all
}

func layerOf(name string) int {
	return slices.IndexFunc(layers, func(row []string) bool { return slices.Contains(row, name) })
}

func TestImportsPointDown(t *testing.T) {
	for _, goos := range []string{"linux", "darwin"} {
		all := packages(t, goos)
		for _, name := range slices.Concat(slices.Concat(layers...), forTests) {
			if _, ok := all[name]; !ok {
				t.Errorf("there is no package %s", name)
			}
		}
		for name, p := range all {
			if slices.Contains(forTests, name) {
				continue
			} else if layerOf(name) < 0 {
				t.Errorf("%s needs a layer, here and in docs/architecture.md", name)
			}
			for _, path := range p.Imports {
				if other, ours := strings.CutPrefix(path, module); ours && layerOf(other) <= layerOf(name) {
					t.Errorf("on %s, %s imports %s, which is not below it", goos, name, other)
				}
				for prefix, users := range confined {
					if strings.HasPrefix(path, prefix) && !slices.Contains(users, name) {
						t.Errorf("on %s, %s imports %s, which is for %v", goos, name, path, users)
					}
				}
			}
		}
	}
}

func TestPublicPackagesHaveExamplesThatRun(t *testing.T) {
	for name, p := range packages(t, "linux") {
		if p.Name == "main" || strings.HasPrefix(name, "internal/") {
			continue
		}
		var files []*ast.File
		for _, file := range slices.Concat(p.TestGoFiles, p.XTestGoFiles) {
			files = append(files, dbtest.Must(parser.ParseFile(token.NewFileSet(), filepath.Join(p.Dir, file), nil, parser.ParseComments)))
		}
		if !slices.ContainsFunc(doc.Examples(files...), func(e *doc.Example) bool { return e.Output != "" }) {
			t.Errorf("%s has no Example with an output", name)
		}
	}
}
