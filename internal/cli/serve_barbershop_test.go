package cli

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
)

func dialBarbershop(t *testing.T, p *process) *socketClient {
	t.Helper()
	line, err := p.stderr.ReadString('\n')
	if !strings.HasPrefix(line, "listening on ") || !strings.HasSuffix(line, " for Barbershop\n") {
		t.Fatalf("serve printed %q, %v", line, err)
	}
	return dialServer(t, "tcp", strings.Fields(line)[2], nil)
}

func TestServeBarbershopAlone(t *testing.T) {
	dir := t.TempDir()
	p := startProcess(t, dir, "serve", "--barbershop", "127.0.0.1:0")
	c, q := dialBarbershop(t, p), openIn(t, dir).PriorityQueue("default")
	c.exchange("update 7 2", "OK")
	if sum := dbtest.Must(q.Update(t.Context(), 7, 3)); sum != 5 {
		t.Errorf("the priority is %d, want 5", sum)
	}
	c.exchange("SCORE 7", "+5")
	p.signal(syscall.SIGTERM)
	c.expectEOF()
	p.exits(exit.StatusDone, "")
}

func TestServeBarbershopBesideRedis(t *testing.T) {
	p, address := startServer(t, t.TempDir(), "--barbershop", "127.0.0.1:0", "--barbershop-public")
	dialBarbershop(t, p).exchange("next", "-1")
	dialServer(t, "tcp", address, nil).exchange("PING", "+PONG")
}

func TestPasswordDoesNotOpenBarbershopToOthers(t *testing.T) {
	dir := t.TempDir()
	dbtest.OK(os.WriteFile(filepath.Join(dir, "secret"), []byte("for Redis clients\n"), 0o600))
	startProcess(t, dir, "serve", "--barbershop", "0.0.0.0:0", "--password-file", "secret").exits(exit.StatusUsage, "give --barbershop-public")
	startProcess(t, dir, "serve", "--barbershop", "nonsense").exits(exit.StatusUsage, "want HOST:PORT")
	startProcess(t, dir, "serve", "--listen", "127.0.0.1:0", "--barbershop-public").exits(exit.StatusUsage, "needs --barbershop")
}
