package release

import (
	"encoding/json"
	"go/ast"
	"go/doc"
	"go/parser"
	"go/token"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
)

const module = "github.com/rlitego/rlite-go/"

// layers orders the product's packages from the top, as docs/architecture.md does. A
// package imports only from the rows below its own. Put a new package in a row, or in a
// new row, that is below its importers and above its imports.
var layers = [][]string{
	// The command.
	{"cmd/rlite"},
	{"internal/cli", "internal/cli/early"},
	{"internal/cli/database", "internal/cli/demo", "internal/cli/input", "internal/cli/job", "internal/cli/report", "internal/cli/signals"},
	{"internal/cli/flags", "internal/cli/usage"},
	{"internal/cli/output"},
	{"internal/cli/exit"},
	{"internal/wire/server"},

	// The status page and the metrics.
	{"internal/web"},
	{"rlite/metrics"},

	// The engine on Redis.
	{"rlite/redis"},
	{"internal/onredis"},
	{"internal/onredis/batch"},
	{
		"internal/onredis/redispubsub", "internal/onredis/redisqueue", "internal/onredis/redispriority",
		"internal/onredis/redisrpc", "internal/onredis/redislock",
	},
	{"internal/onredis/core"},

	// Open and DB, and the Redis commands that a DB can run.
	{"rlite/rlitetest"},
	{"rlite"},
	{"internal/wire/command"},

	// The engine on a file.
	{"internal/onfile"},
	{"internal/onfile/batch"},
	{"internal/onfile/schedule"},
	{"internal/onfile/dedup"},
	{
		"internal/onfile/filepubsub", "internal/onfile/filequeue", "internal/onfile/filepriority",
		"internal/onfile/filerpc", "internal/onfile/filelock",
	},
	{"internal/onfile/filepubsub/durable"},
	{"internal/onfile/filepubsub/schema"},

	// The systems' public types, and the interfaces that they call.
	{"pubsub", "rlite/queue", "rlite/priority", "rlite/rpc", "rlite/lock"},
	{"internal/engine/streamdir"},
	{"internal/engine", "internal/engine/option"},

	// The store.
	{"internal/store"},
	{"internal/store/fold"},
	{"internal/store/index"},
	{"internal/store/boltfile", "internal/store/wake"},
	{"internal/store/journal"},
	{"internal/store/codec", "internal/store/dberr"},

	// Packages that know nothing of a database.
	{"fifo", "gc", "internal/pattern", "internal/wire/loop", "internal/wire/resp"},
	{"internal/sys/clock", "internal/sys/failpoint", "internal/sys/guard", "internal/sys/perm", "internal/sys/rawcall", "internal/sys/suspend"},
}

// confined are imports from outside the module, by prefix, and the packages that may
// have them. A package may be given as a pattern for [path.Match].
var confined = map[string][]string{
	"unsafe":                 {"internal/store/journal", "internal/sys/rawcall"},
	"go.etcd.io/bbolt":       {"internal/store/boltfile"},
	"github.com/gofrs/flock": {"gc"},
	"github.com/gobwas/glob": {"internal/pattern"},
	"github.com/redis/":      {"rlite/redis", "internal/onredis", "internal/onredis/*", "internal/cli/database"},
	"github.com/spf13/":      {"internal/cli", "internal/cli/*"},
}

// goosList are the operating systems whose builds are checked.
var goosList = []string{"linux", "darwin"}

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

// forTests reports whether a package serves only tests. Such a package has no layer, so
// the product cannot import it.
func forTests(name string) bool {
	return strings.HasPrefix(name, "internal/testkit/") || strings.HasPrefix(name, "internal/e2e/")
}

func matchesAny(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return dbtest.Must(path.Match(pattern, name)) })
}

func TestImportsPointDown(t *testing.T) {
	for _, goos := range goosList {
		all := packages(t, goos)
		for _, name := range slices.Concat(layers...) {
			if _, ok := all[name]; !ok {
				t.Errorf("there is no package %s", name)
			}
		}
		for name, p := range all {
			if forTests(name) || strings.HasPrefix(name, "docs/") { // the recipes are users of the product
				continue
			} else if layerOf(name) < 0 {
				t.Errorf("%s needs a layer, here and in docs/architecture.md", name)
			}
			for _, imported := range p.Imports {
				if other, ours := strings.CutPrefix(imported, module); ours && layerOf(other) <= layerOf(name) {
					t.Errorf("on %s, %s imports %s, which is not below it", goos, name, other)
				}
				for prefix, users := range confined {
					if strings.HasPrefix(imported, prefix) && !matchesAny(users, name) {
						t.Errorf("on %s, %s imports %s, which is for %v", goos, name, imported, users)
					}
				}
			}
		}
	}
}

// systemOf returns the system that a package belongs to, or "" for a shared package.
// The system "queue" consists of rlite/queue, internal/onfile/filequeue,
// internal/onredis/redisqueue and any packages beneath them.
func systemOf(all map[string]listing, name string) string {
	for _, prefix := range []string{"internal/onfile/file", "internal/onredis/redis", "rlite/", ""} {
		if rest, ok := strings.CutPrefix(name, prefix); ok {
			system, _, _ := strings.Cut(rest, "/")
			if _, ok := all["internal/onfile/file"+system]; ok {
				return system
			}
		}
	}
	return ""
}

// Neither the public package of a system nor its engines import any part of another.
func TestSystemsAreIndependent(t *testing.T) {
	for _, goos := range goosList {
		all := packages(t, goos)
		if systemOf(all, "pubsub") == "" {
			t.Fatal("systemOf no longer recognises the systems")
		}
		for name, p := range all {
			system := systemOf(all, name)
			for _, imported := range p.Imports {
				other, ours := strings.CutPrefix(imported, module)
				if its := systemOf(all, other); ours && system != "" && its != "" && its != system {
					t.Errorf("on %s, %s imports %s, which belongs to another system", goos, name, other)
				}
			}
		}
	}
}

func TestInternalHasFewFolders(t *testing.T) {
	const limit = 12
	folders := []string{"web"} // reserved for the status page
	for _, entry := range dbtest.Must(os.ReadDir(filepath.Join(root, "internal"))) {
		if entry.IsDir() && !slices.Contains(folders, entry.Name()) {
			folders = append(folders, entry.Name())
		}
	}
	if len(folders) > limit {
		t.Errorf("internal has more than %d folders, counting web: %v; put the new one beneath another", limit, folders)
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
