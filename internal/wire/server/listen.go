package server

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

var (
	// ErrAddress means that an address is neither HOST:PORT nor unix:PATH.
	ErrAddress = errors.New("want HOST:PORT or unix:PATH")
	// ErrNotLoopback means that other machines could reach an address, and the
	// Policy does not allow that.
	ErrNotLoopback = errors.New("not a loopback address")
)

const unixPrefix = "unix:"

// A Policy says who may reach a listener.
type Policy struct {
	// Public allows TCP addresses other than loopback.
	Public bool
	// AccessFrom names the file whose permissions, owner and group a Unix socket
	// takes. If it is empty, only the socket's creator may connect.
	AccessFrom string
}

// Listen listens on HOST:PORT or unix:PATH. A socket file left by a dead server
// is replaced, and closing the listener removes its own.
func Listen(address string, policy Policy) (net.Listener, error) {
	ln, err := listen(address, policy)
	if err != nil {
		return nil, listenError(address, err)
	}
	return ln, nil
}

// Check makes those checks of [Listen] that need no socket, so that a wrong address
// can be refused before anything is created.
func (p Policy) Check(address string) error {
	if path, ok := strings.CutPrefix(address, unixPrefix); ok && path != "" {
		return nil
	}
	if _, err := p.resolve(address); err != nil {
		return listenError(address, err)
	}
	return nil
}

func listenError(address string, err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err // it would repeat the address
	}
	return fmt.Errorf("listen on %q: %w", address, err)
}

func listen(address string, policy Policy) (net.Listener, error) {
	if path, ok := strings.CutPrefix(address, unixPrefix); ok {
		return listenUnix(path, policy.AccessFrom)
	}
	addr, err := policy.resolve(address)
	if err != nil {
		return nil, err
	}
	if addr.IP.To4() != nil {
		return net.ListenTCP("tcp4", addr) // with "tcp", 0.0.0.0 takes in IPv6 too
	}
	return net.ListenTCP("tcp", addr)
}

// Address returns where ln listens, in the form that Listen takes.
func Address(ln net.Listener) string {
	if ln.Addr().Network() == "unix" {
		return unixPrefix + ln.Addr().String()
	}
	return ln.Addr().String()
}

// resolve resolves address and checks it against the policy. The caller binds the
// result, so a second DNS answer cannot evade the check.
func (p Policy) resolve(address string) (*net.TCPAddr, error) {
	if _, port, err := net.SplitHostPort(address); err != nil || port == "" {
		return nil, ErrAddress
	}
	addr, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, err
	}
	if !p.Public && !addr.IP.IsLoopback() {
		return nil, ErrNotLoopback
	}
	return addr, nil
}

// listenUnix sets the socket's permissions between bind and listen, so that
// nobody connects under looser ones.
func listenUnix(path, reference string) (_ net.Listener, err error) {
	switch longest := len(unix.RawSockaddrUnix{}.Path) - 1; {
	case path == "":
		return nil, ErrAddress
	case path[0] == '@' || path[0] == 0:
		return nil, errors.New("an abstract socket has no permissions to protect it")
	case len(path) > longest:
		return nil, fmt.Errorf("a socket's path may have at most %d bytes", longest)
	}
	if err := removeStale(path); err != nil {
		return nil, err
	}
	syscall.ForkLock.RLock()
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err == nil {
		unix.CloseOnExec(fd)
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, err
	}
	socket := os.NewFile(uintptr(fd), path)
	defer socket.Close() // the listener has a copy
	if err := unix.Bind(fd, &unix.SockaddrUnix{Name: path}); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = os.Remove(path)
		}
	}()
	if err := copyAccess(path, reference); err != nil {
		return nil, err
	}
	if err := unix.Listen(fd, unix.SOMAXCONN); err != nil {
		return nil, err
	}
	ln, err := net.FileListener(socket)
	if err != nil {
		return nil, err
	}
	ln.(*net.UnixListener).SetUnlinkOnClose(true)
	return ln, nil
}

// removeStale removes path only if it is a socket that nobody listens on.
func removeStale(path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return errors.New("the file exists and is not a socket")
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		_ = conn.Close()
		return unix.EADDRINUSE
	}
	if !errors.Is(err, unix.ECONNREFUSED) {
		return err
	}
	return os.Remove(path)
}

// copyAccess gives path the permissions of the file reference, and also its owner and
// group as far as this process may set them.
func copyAccess(path, reference string) error {
	if reference == "" {
		return os.Chmod(path, 0o600)
	}
	var st unix.Stat_t
	if err := unix.Stat(reference, &st); err != nil {
		return &fs.PathError{Op: "stat", Path: reference, Err: err}
	}
	mode := fs.FileMode(st.Mode).Perm()
	if os.Lchown(path, int(st.Uid), int(st.Gid)) != nil && os.Lchown(path, -1, int(st.Gid)) != nil {
		// The socket keeps a different group, which gets only what reference gives to others.
		mode = mode&^0o070 | mode&0o007<<3
	}
	return os.Chmod(path, mode)
}
