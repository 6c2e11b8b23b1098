package engine

import (
	"bufio"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
)

// A shell runs the rlite command on one database.
type shell struct {
	*testing.T
	binary string
	env    []string
}

func (s shell) command(line string) *exec.Cmd {
	cmd := exec.CommandContext(dbtest.Context(s), s.binary, strings.Fields(line)...)
	cmd.Dir, cmd.Env = s.TempDir(), append(os.Environ(), s.env...)
	return cmd
}

// run fails unless the command exits with status and prints want, and no password.
func (s shell) run(line string, status int, want string) {
	s.Helper()
	cmd := s.command(line)
	out, _ := cmd.CombinedOutput() // the status says more
	if got := cmd.ProcessState.ExitCode(); got != status || !strings.Contains(string(out), want) || strings.Contains(string(out), "hunter2") {
		s.Errorf("rlite %s: status %d, want %d and %q:\n%s", line, got, status, want, out)
	}
}

// buildCommand returns the path of a fresh rlite command.
func buildCommand(t *testing.T) string {
	binary := filepath.Join(t.TempDir(), "rlite")
	if out, err := exec.Command("go", "build", "-C", "../../..", "-o", binary, "./cmd/rlite").CombinedOutput(); err != nil {
		t.Fatalf("build rlite: %v\n%s", err, out)
	}
	return binary
}

func TestCommandLine(t *testing.T) {
	binary := buildCommand(t)
	s := newFixture(t, "--requirepass", "hunter2")
	addr := s.listener.Addr().String()
	sh := shell{t, binary, []string{"RLITE_DB=redis://:hunter2@" + addr}}

	var out strings.Builder
	subscribe := sh.command("subscribe news --count 2")
	subscribe.Stdout = &out
	log := bufio.NewScanner(dbtest.Must(subscribe.StderrPipe()))
	dbtest.OK(subscribe.Start())
	logs := func(want string) {
		if !log.Scan() || !strings.Contains(log.Text(), want) {
			t.Fatalf("the command printed %q, want %q", log.Text(), want)
		}
	}
	logs("subscribed")
	s.cut()
	logs("may have been missed")
	sh.run("publish news one", 0, "1\n")
	sh.run("--db unix://:hunter2@"+s.server.Addr()+" publish news two", 0, "1\n")
	if err := subscribe.Wait(); err != nil || out.String() != "one\ntwo\n" {
		t.Errorf("the subscriber printed %q: %v", out.String(), err)
	}

	socket := filepath.Join(t.TempDir(), "s")
	serve := sh.command("serve --listen unix:" + socket)
	log = bufio.NewScanner(dbtest.Must(serve.StderrPipe()))
	dbtest.OK(serve.Start())
	logs("listening")
	dbtest.OK(errors.Join(serve.Process.Signal(os.Interrupt), serve.Wait()))

	sh.run("durable create mailer --channel orders", 0, "")
	sh.run("publish orders first", 0, "1\n")
	sh.run("--redis-prefix other publish orders unheard", 0, "0\n")
	sh.run("subscribe --durable mailer --count 1", 0, "first\n")
	sh.run("subscribe --durable mailer --timeout 50ms", 3, "timed out")
	sh.run("info", 0, "redis://"+addr+"/0")
	sh.run("info --json", 0, `"mailer"`)
	sh.run("gc", 0, "removed 0")
	for _, line := range []string{"checkpoint", "check", "compact", "backup copy.db", "--sync always info", "subscribe c --overflow block"} {
		sh.run(line, 1, "unsupported")
	}
	sh.run("--db redis://:hunter2x@"+addr+" info", 1, "WRONGPASS")
	sh.run("--db redis://:hunter2%@"+addr+" info", 1, "malformed")
	sh.run("--db http://:hunter2@"+addr+" info", 2, "cannot open")
	s.admin = goredis.NewClient(&goredis.Options{Addr: addr, Password: "hunter2"})
	dbtest.OK(errors.Join(s.admin.Do(t.Context(), "CONFIG", "SET", "maxmemory", "1gb", "maxmemory-policy", "allkeys-lru").Err(), s.admin.Close()))
	sh.run("publish news unheard", 0, "evict")
	s.setDown(true)
	sh.run("publish news three", 1, "unavailable")

	clusterCommands(t, binary)

	secure, certFile, _ := tlsServer(t)
	shell{t, binary, []string{"SSL_CERT_FILE=" + certFile}}.run("--db rediss://"+secure+" publish news four", 0, "0\n")
}
