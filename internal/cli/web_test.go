package cli

import (
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/rlitego/rlite-go/internal/cli/database"
	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/sample"
	"github.com/rlitego/rlite-go/internal/testkit/servertest"
	"github.com/rlitego/rlite-go/pubsub"
)

// startWeb runs "rlite web" on a free loopback port, and returns its URL.
func startWeb(t *testing.T, dir string, args ...string) (*process, string) {
	t.Helper()
	p := startProcess(t, dir, append([]string{"web", "--listen", "127.0.0.1:0"}, args...)...)
	line, err := p.stderr.ReadString('\n')
	if !strings.HasPrefix(line, "listening on http") {
		t.Fatalf("web printed %q, %v", line, err)
	}
	return p, strings.Fields(line)[2]
}

func awaitText(t *testing.T, client *http.Client, url, want string) {
	t.Helper()
	var text string
	if !eventually(func() bool {
		response := dbtest.Must(client.Get(url))
		defer response.Body.Close()
		text = string(dbtest.Must(io.ReadAll(response.Body)))
		return strings.Contains(text, want)
	}) {
		t.Fatalf("there is no %s in:\n%s", want, text)
	}
}

func TestWebWithTLSAndAPassword(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	startProcess(t, dir, "queue", "create", "jobs").exits(0, "")
	cert, key, config := servertest.Certificate(t)
	dbtest.OK(os.WriteFile(filepath.Join(dir, "secret"), []byte("sesame\n"), 0o600))
	p, url := startWeb(t, dir, "--password-file", "secret", "--tls-cert", cert, "--tls-key", key)
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: config}}
	awaitText(t, client, url+"/metrics", "give the password")
	awaitText(t, client, strings.Replace(url, "//", "//me:sesame@", 1)+"/metrics", `rlite_queue_backlog_messages{queue="jobs"} 0`)
	p.signal(syscall.SIGTERM)
	p.exits(0, "")
}

func TestWebRefusesMistakes(t *testing.T) {
	t.Parallel()
	dir := t.TempDir() // has no database, so that nothing gets as far as listening
	startProcess(t, dir, "web", "--listen", "0.0.0.0:0").exits(exit.StatusUsage, "needs a password")
	startProcess(t, dir, "web", "--password-file", "").exits(exit.StatusUsage, "is empty")
	startProcess(t, dir, "web", "--allow-host", "https://status.test").exits(exit.StatusUsage, "without a scheme")
	startProcess(t, dir, "web", "--listen", "127.0.0.1:0").exits(1, "no database")
}

func TestWebFollowsAReplacedDatabase(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	startProcess(t, dir, "queue", "create", "old").exits(0, "")
	_, url := startWeb(t, dir)
	awaitText(t, http.DefaultClient, url+"/metrics", `queue="old"`)
	for _, file := range dbtest.Must(filepath.Glob(filepath.Join(dir, database.DefaultPath+"*"))) {
		dbtest.OK(os.RemoveAll(file))
	}
	awaitText(t, http.DefaultClient, url+"/metrics", "rlite_up 0")
	startProcess(t, dir, "queue", "create", "new").exits(0, "")
	awaitText(t, http.DefaultClient, url+"/metrics", `queue="new"`)
}

func TestWebNeverUpgrades(t *testing.T) {
	t.Parallel()
	path := unpackOld(t, "killed")
	before := sample.Folder(path)
	p, url := startWeb(t, t.TempDir(), "--db", path)
	awaitText(t, http.DefaultClient, url+"/metrics", `rlite_durable_parked_messages{durable="mailer"} 1`)
	p.signal(syscall.SIGTERM)
	if p.exits(0, ""); !maps.Equal(before, sample.Folder(path)) {
		t.Error("web has changed the files")
	}
}

func TestWebShowsNewMessagesWhileReadOnly(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	startProcess(t, dir, "log", "create", "abc", "--channel", "orders").exits(0, "")
	_, url := startWeb(t, dir)
	ctx, db := dbtest.Context(t), dbtest.Open(t, filepath.Join(dir, database.DefaultPath))
	member := dbtest.Must(db.Durable("abc").Join(ctx, pubsub.WithChannels("orders")))
	dbtest.Must(db.Publish(ctx, "orders", []byte("hello")))
	dbtest.OK(dbtest.Must(member.Receive(ctx)).Park(ctx, nil))
	awaitText(t, http.DefaultClient, url+"/api/log?key=YWJj", "hello")
	awaitText(t, http.DefaultClient, url+"/api/parked?key=YWJj", "hello")
}
