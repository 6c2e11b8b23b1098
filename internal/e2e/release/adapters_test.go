package release

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
)

var library = strings.TrimSuffix(module, "/")

// adapters returns the folders of the nested modules that users install.
func adapters(t *testing.T) (dirs []string) {
	for _, file := range dbtest.Must(filepath.Glob(filepath.Join(root, "rlite", "*", "go.mod"))) {
		dirs = append(dirs, filepath.Dir(file))
	}
	if len(dirs) == 0 {
		t.Fatal("there are no adapters")
	}
	return dirs
}

func runGo(t *testing.T, dir string, args ...string) []byte {
	return dbtest.Must(exec.CommandContext(t.Context(), "go", append([]string{"-C", dir}, args...)...).Output())
}

type requirement struct {
	Path, Version string
	Indirect      bool
}

// requirements reads the go.mod in a folder, and downloads nothing.
func requirements(t *testing.T, dir string) []requirement {
	var file struct{ Require []requirement }
	dbtest.OK(json.Unmarshal(runGo(t, dir, "mod", "edit", "-json"), &file))
	return file.Require
}

// linkedModules returns the other modules that a program links if it imports the packages, sorted.
func linkedModules(t *testing.T, packages ...string) []string {
	list := []string{"list", "-deps", "-f", "{{with .Module}}{{if not .Main}}{{.Path}}{{end}}{{end}}"}
	modules := strings.Fields(string(runGo(t, root, append(list, packages...)...)))
	slices.Sort(modules)
	return slices.Compact(modules)
}

func TestOnlyAdaptersLinkTheirDependencies(t *testing.T) {
	want := []string{"github.com/gobwas/glob", "github.com/gofrs/flock", "github.com/tidwall/btree", "go.etcd.io/bbolt", "golang.org/x/sys"}
	if got := linkedModules(t, "./rlite"); !slices.Equal(got, want) {
		t.Errorf("a program that imports only rlite links %v, want %v", got, want)
	}
	linked := linkedModules(t, "./rlite/...", "./cmd/rlite")
	for _, dir := range adapters(t) {
		for _, r := range requirements(t, dir) {
			if !r.Indirect && slices.Contains(linked, r.Path) {
				t.Errorf("the library or the command links %s, which is for %s", r.Path, filepath.Base(dir))
			}
		}
	}
}

func TestOnlyItsDriverRequiresWatermill(t *testing.T) {
	for _, dir := range append(adapters(t), root, filepath.Join(root, "internal", "peers")) {
		requires := slices.ContainsFunc(requirements(t, dir), func(r requirement) bool { return r.Path == "github.com/ThreeDotsLabs/watermill" })
		if requires != (filepath.Base(dir) == "watermill") {
			t.Errorf("%s requires Watermill: %v", dir, requires)
		}
	}
}

// Outside the checkout an adapter's replace is ignored, and it may meet any later library.
func TestAdaptersCanBeInstalled(t *testing.T) {
	for _, dir := range adapters(t) {
		if !slices.ContainsFunc(requirements(t, dir), func(r requirement) bool {
			return r.Path == library && r.Version != "v0.0.0" && !strings.HasSuffix(r.Version, "-000000000000")
		}) {
			t.Errorf("%s requires no version of the library that go get could fetch; run .ci/pin", dir)
		}
		for _, file := range dbtest.Must(filepath.Glob(filepath.Join(dir, "*.go"))) {
			if !strings.HasSuffix(file, "_test.go") && strings.Contains(string(dbtest.Must(os.ReadFile(file))), `"`+module+"internal/") {
				t.Errorf("%s imports an internal package, which a later library may change", file)
			}
		}
	}
}
