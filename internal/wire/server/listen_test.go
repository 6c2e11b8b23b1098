package server

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
)

// TestAddressPolicy judges addresses without binding them.
func TestAddressPolicy(t *testing.T) {
	for address, want := range map[string]error{
		"127.0.0.1:6379": nil, "127.1.2.3:0": nil, "[::1]:6379": nil, "localhost:6379": nil, "unix:s": nil,
		":6379": ErrNotLoopback, "0.0.0.0:6379": ErrNotLoopback, "[::]:6379": ErrNotLoopback, "192.0.2.1:6379": ErrNotLoopback,
		"": ErrAddress, "6379": ErrAddress, "localhost": ErrAddress, "localhost:": ErrAddress, "events.sock": ErrAddress, "unix:": ErrAddress,
	} {
		if err := (Policy{}).Check(address); !errors.Is(err, want) {
			t.Errorf("%q: %v, want %v", address, err, want)
		}
		if errors.Is(want, ErrNotLoopback) {
			want = nil
		}
		if err := (Policy{Public: true}).Check(address); !errors.Is(err, want) {
			t.Errorf("%q, public: %v, want %v", address, err, want)
		}
	}
}

func TestUnixSocketTakesTheFilesPermissions(t *testing.T) {
	t.Chdir(t.TempDir()) // a socket's path must be short
	must(t, os.WriteFile("db", nil, 0o600))
	for _, mode := range []fs.FileMode{0o600, 0o660, 0o666} {
		must(t, os.Chmod("db", mode))
		ln, err := Listen("unix:s", Policy{AccessFrom: "db"})
		must(t, err)
		if info, err := os.Stat("s"); err != nil || info.Mode().Perm() != mode || Address(ln) != "unix:s" {
			t.Errorf("%s for a file of mode %v: %v, %v", Address(ln), mode, info.Mode(), err)
		}
		e := Endpoint{Listener: ln, Protocol: echo{}}
		stop := start(t, Options{}, e)
		expect(t, dial(t, e), "hi", "hi")
		stop()
		if _, err := os.Lstat("s"); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("the socket is left behind: %v", err)
		}
	}
}

func TestOnlyADeadSocketIsReplaced(t *testing.T) {
	t.Chdir(t.TempDir())
	live, err := Listen("unix:s", Policy{})
	must(t, err)
	if _, err := Listen("unix:s", Policy{}); !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("on a live socket: %v", err)
	}
	live.(*net.UnixListener).SetUnlinkOnClose(false)
	must(t, live.Close())
	again, err := Listen("unix:s", Policy{})
	must(t, err)
	must(t, again.Close())

	must(t, os.WriteFile("notes", []byte("keep"), 0o600))
	for path, want := range map[string]string{
		"notes": "not a socket", "": "want HOST:PORT", "@rlite-test": "abstract", "no/s": "no such file", strings.Repeat("s", 200): "at most",
	} {
		if _, err := Listen("unix:"+path, Policy{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", path, err, want)
		}
	}
	if kept, err := os.ReadFile("notes"); string(kept) != "keep" {
		t.Errorf("the file now holds %q, %v", kept, err)
	}
}
