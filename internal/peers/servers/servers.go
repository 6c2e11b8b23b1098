// Package servers runs private Redis and NATS servers for commands and tests.
//
// Each server has its own temporary directory and listens on a Unix socket or
// on loopback only. Close stops it and removes the directory. On Linux the
// kernel also kills it if the starting process dies first.
package servers

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"sync"
	"syscall"
	"time"

	"github.com/rlitego/rlite-go/internal/peers/child"
)

// ErrNotInstalled reports that a server's program is not on the PATH.
var ErrNotInstalled = errors.New("not installed")

const (
	startTimeout = 30 * time.Second
	stopTimeout  = 10 * time.Second
)

// Server is one private server. It is safe for concurrent use.
type Server struct {
	program string
	dir     string
	network string
	addr    string
	url     string
	args    []string
	// ready matches the log of a server that accepts clients. Reading the log,
	// unlike dialling, cannot mistake another owner of the port for this server.
	ready *regexp.Regexp

	mu   sync.Mutex     // guards proc, and serialises starts and stops
	proc *child.Process // nil while stopped
}

// Network returns "unix" or "tcp".
func (s *Server) Network() string { return s.network }

// Addr returns the socket's path, or host:port. A restart does not change it.
func (s *Server) Addr() string { return s.addr }

// URL returns the address as a unix://, redis:// or nats:// URL.
func (s *Server) URL() string { return s.url }

// PID returns the server's process id, or 0 while it is stopped.
func (s *Server) PID() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.proc == nil {
		return 0
	}
	return s.proc.PID()
}

// Start starts a stopped server on the same address and directory, and returns
// once it accepts clients. It does nothing to a running server.
func (s *Server) Start() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.proc != nil {
		return nil
	}
	log, err := os.Create(s.logPath())
	if err != nil {
		return fmt.Errorf("start %s: %w", s.program, err)
	}
	defer log.Close()
	cmd := exec.Command(s.program, s.args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = s.dir, log, log
	proc, err := child.Start(cmd)
	if err != nil {
		return fmt.Errorf("start %s: %w", s.program, err)
	}
	if err := s.awaitReady(proc); err != nil {
		proc.Kill()
		return fmt.Errorf("start %s: %w; its log:\n%s", s.program, err, s.Log())
	}
	s.proc = proc
	return nil
}

func (s *Server) awaitReady(proc *child.Process) error {
	timeout := time.After(startTimeout)
	for !s.ready.MatchString(s.Log()) {
		select {
		case <-proc.Done():
			return errors.New("it exited")
		case <-timeout:
			return fmt.Errorf("not ready after %v", startTimeout)
		case <-time.After(2 * time.Millisecond):
		}
	}
	return nil
}

// Stop shuts the server down in good order, and keeps its directory for Start.
func (s *Server) Stop() { s.stop(syscall.SIGTERM) }

// Kill ends the server as a crash would, and keeps its directory for Start.
func (s *Server) Kill() { s.stop(syscall.SIGKILL) }

func (s *Server) stop(sig syscall.Signal) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.proc != nil {
		s.proc.Stop(sig, stopTimeout)
		s.proc = nil
	}
}

// Restart is Stop followed by Start.
func (s *Server) Restart() error {
	s.Stop()
	return s.Start()
}

// Close kills the server and removes its directory. It may be called again.
func (s *Server) Close() error {
	s.Kill()
	return os.RemoveAll(s.dir)
}

// Log returns what the server has printed since it last started.
func (s *Server) Log() string {
	text, err := os.ReadFile(s.logPath())
	if err != nil {
		return err.Error()
	}
	return string(text)
}

func (s *Server) logPath() string { return filepath.Join(s.dir, "log") }

// launch makes a directory for program and starts it as configure says. A free
// port can be taken before the server binds it, so that failure is retried.
func launch(name string, ready *regexp.Regexp, configure func(*Server) error) (*Server, error) {
	program, err := exec.LookPath(name)
	if err != nil {
		return nil, fmt.Errorf("%s is %w (on Debian: apt-get install %s): %w", name, ErrNotInstalled, filepath.Base(name), err)
	}
	dir, err := os.MkdirTemp("", "peer")
	if err != nil {
		return nil, fmt.Errorf("start %s: %w", name, err)
	}
	s := &Server{program: program, dir: dir, ready: ready}
	for range 5 {
		if err = configure(s); err != nil {
			break
		}
		if err = s.Start(); err == nil {
			return s, nil
		}
		if !portTaken.MatchString(s.Log()) {
			break
		}
	}
	return nil, errors.Join(err, s.Close())
}

var portTaken = regexp.MustCompile(`(?i)address already in use`)
