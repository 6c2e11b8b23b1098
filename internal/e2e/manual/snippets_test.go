package manual

import (
	"errors"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
)

// A snippet is a block of Go on a page.
type snippet struct {
	page string
	line int
	code string
}

var (
	goBlock      = regexp.MustCompile("(?ms)^```go\n(.*?)^```")
	importLine   = regexp.MustCompile(`(?m)^import "(.*)".*$`)
	declarations = regexp.MustCompile(`\A(\s|//.*\n)*(func|type) `)
	indentation  = regexp.MustCompile(`(?m)^\t+`)
)

func snippetsOf(page string) (all []snippet) {
	text := read(page)
	for _, at := range goBlock.FindAllStringSubmatchIndex(text, -1) {
		all = append(all, snippet{page, 1 + strings.Count(text[:at[2]], "\n"), text[at[2]:at[3]]})
	}
	return all
}

// snippetImports are the packages that a snippet may use without importing them.
var snippetImports = []string{
	"bytes", "context", "encoding/json", "errors", "fmt", "io", "log", "net/http", "os", "os/signal", "syscall", "testing", "time",
	module + "/pubsub", module + "/rlite", module + "/rlite/lock", module + "/rlite/priority", module + "/rlite/queue",
	module + "/rlite/redis", module + "/rlite/rlitetest", module + "/rlite/rpc",
}

const module = "github.com/rlitego/rlite-go"

// source makes a file of a snippet. Statements become the body of a function that returns an error.
// A snippet's own import replaces the usual package of that name.
func (s snippet) source() string {
	position := fmt.Sprintf("//line %s:%d\n", s.page, s.line)
	if strings.HasPrefix(s.code, "package ") {
		return position + s.code
	}
	imports := map[string]string{}
	for _, name := range snippetImports {
		imports[path.Base(name)] = name
	}
	for _, match := range importLine.FindAllStringSubmatch(s.code, -1) {
		imports[strings.TrimPrefix(path.Base(strings.TrimSuffix(match[1], "/v9")), "go-")] = match[1]
	}
	head, code := "package main\n", importLine.ReplaceAllString(s.code, "")
	for _, name := range imports {
		head += fmt.Sprintf("import %q\n", name)
	}
	if declarations.MatchString(code) {
		return head + position + code
	}
	return head + "func _() error {\n" + position + code + "return nil\n}\n"
}

// A checker type-checks snippets, against packages that the go command has compiled.
type checker struct {
	files    *token.FileSet
	importer types.Importer
	context  *ast.File
}

func newChecker(t *testing.T) *checker {
	listing, err := goCommand(append([]string{"list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}, snippetImports...)...)
	if err != nil {
		t.Fatal(err)
	}
	exports := map[string]string{}
	for line := range strings.Lines(listing) {
		name, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[name] = file
	}
	c := &checker{files: token.NewFileSet()}
	c.importer = importer.ForCompiler(c.files, "gc", func(name string) (io.ReadCloser, error) { return os.Open(exports[name]) })
	c.context = dbtest.Must(parser.ParseFile(c.files, "testdata/context.go", nil, 0))
	return c
}

// check returns what is wrong with a snippet. Unless it is a whole program, it may use the names in
// testdata/context.go, and may leave a variable for the reader's code to use.
func (c *checker) check(s snippet) error {
	file, err := parser.ParseFile(c.files, "snippet.go", s.source(), 0)
	if err != nil {
		return err
	}
	files, whole := []*ast.File{file}, strings.HasPrefix(s.code, "package ")
	if !whole {
		files = append(files, c.context)
	}
	var faults []error
	info := &types.Info{Types: map[ast.Expr]types.TypeAndValue{}}
	config := types.Config{Importer: c.importer, Error: func(err error) {
		if whole || !strings.Contains(err.Error(), " and not used") {
			faults = append(faults, err)
		}
	}}
	_, _ = config.Check("main", c.files, files, info) // config.Error has got every error
	for _, at := range uncheckedErrors(file, info) {
		faults = append(faults, fmt.Errorf("%s: the error is not checked", c.files.Position(at)))
	}
	return errors.Join(faults...)
}

// uncheckedErrors finds the calls that drop an error, and the errors that the next statement ignores.
// Deferred calls and printing are exempt.
func uncheckedErrors(file *ast.File, info *types.Info) (found []token.Pos) {
	fails := func(e ast.Expr) bool {
		call, ok := e.(*ast.CallExpr)
		result := info.TypeOf(e)
		if tuple, ok := result.(*types.Tuple); ok && tuple.Len() > 0 {
			result = tuple.At(tuple.Len() - 1).Type()
		}
		return ok && result == types.Universe.Lookup("error").Type() && !strings.HasPrefix(types.ExprString(call.Fun), "fmt.")
	}
	ast.Inspect(file, func(node ast.Node) bool {
		block, ok := node.(*ast.BlockStmt)
		for i := 0; ok && i < len(block.List); i++ {
			unchecked := false
			switch s := block.List[i].(type) {
			case *ast.ExprStmt:
				unchecked = fails(s.X)
			case *ast.AssignStmt: // at the end of a block, the code after the block checks the error
				unchecked = fails(s.Rhs[0]) && i+1 < len(block.List) && !looksAtErr(block.List[i+1])
			case *ast.RangeStmt:
				unchecked = isErr(s.Value) && (len(s.Body.List) == 0 || !looksAtErr(s.Body.List[0]))
			}
			if unchecked {
				found = append(found, block.List[i].Pos())
			}
		}
		return true
	})
	return found
}

func isErr(node ast.Node) bool {
	name, ok := node.(*ast.Ident)
	return ok && name.Name == "err"
}

// looksAtErr reports whether a statement tests or returns err.
func looksAtErr(statement ast.Stmt) bool {
	switch s := statement.(type) {
	case *ast.IfStmt:
		return slices.ContainsFunc(slices.Collect(ast.Preorder(s.Cond)), isErr)
	case *ast.ReturnStmt, *ast.SwitchStmt:
		return slices.ContainsFunc(slices.Collect(ast.Preorder(s)), isErr)
	}
	return false
}

// excerptSources returns the text of the recipes and of the adapters' Examples, without indentation.
func excerptSources() string {
	var text strings.Builder
	for _, pattern := range []string{"docs/recipes/*/main.go", "rlite/*/example_test.go"} {
		for _, path := range dbtest.Must(filepath.Glob(filepath.Join(root, pattern))) {
			text.WriteString(read(path))
		}
	}
	return indentation.ReplaceAllString(text.String(), "")
}

// A snippet that needs another module must be an excerpt of a file that is compiled there.
func TestSnippetsCompileAndCheckErrors(t *testing.T) {
	t.Parallel()
	c, compiled := newChecker(t), excerptSources()
	for _, page := range pages() {
		for _, s := range snippetsOf(page) {
			if err := c.check(s); err != nil && !strings.Contains(compiled, indentation.ReplaceAllString(s.code, "")) {
				t.Error(err)
			}
		}
	}
	for code, want := range map[string]string{
		"r, err := q.Reserve(ctx, 1)\ndefer r.Release(ctx)\nreturn err\n": "not checked",
		"q.Put(ctx, nil)\n": "not checked",
		"for item, err := range q.Items(ctx) {\nfmt.Println(item)\n}\n": "not checked",
		"return q.Put(ctx)\n": "not enough arguments",
	} {
		dbtest.WantError(t, c.check(snippet{"faulty.md", 1, code}), nil, want)
	}
}
