package fifo_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/fifo"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func create(t *testing.T) (*fifo.Sleeper, string) {
	path := filepath.Join(t.TempDir(), "fifo")
	s := must(fifo.Create(path, must(os.Stat(os.DevNull))))
	t.Cleanup(func() { s.Close() })
	return s, path
}

func Example() {
	dir := must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "fifo")
	sleeper := must(fifo.Create(path, must(os.Stat(dir))))
	defer sleeper.Close()

	waker := must(fifo.Open(path)) // in any process
	defer waker.Close()
	fmt.Println(waker.Wake())

	fmt.Println(sleeper.Wait(time.Now().Add(time.Minute)))
	// Output:
	// <nil>
	// <nil>
}

func TestPermissionsIgnoreTheUmask(t *testing.T) {
	_, path := create(t)
	if mode := must(os.Stat(path)).Mode(); mode != fs.ModeNamedPipe|0o666 {
		t.Errorf("got %v", mode)
	}
}

func TestWakeNeverBlocks(t *testing.T) {
	_, path := create(t)
	w := must(fifo.Open(path))
	defer w.Close()
	for range 1<<16 + 10 { // more than a pipe holds
		if err := w.Wake(); err != nil {
			t.Fatal(err)
		}
	}
}

func TestWaitEnds(t *testing.T) {
	s, path := create(t)
	if err := s.Wait(time.Now().Add(time.Millisecond)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("at the deadline: %v", err)
	}
	w := must(fifo.Open(path))
	defer w.Close()
	closed := make(chan error)
	time.AfterFunc(time.Millisecond, func() { closed <- s.Close() })
	if err := s.Wait(time.Time{}); !errors.Is(err, os.ErrClosed) || <-closed != nil {
		t.Errorf("at Close: %v", err)
	}
	if _, err := fifo.Open(path); !errors.Is(err, fs.ErrNotExist) || w.Wake() == nil {
		t.Errorf("a closed sleeper can be reached: %v", err)
	}
}

func TestOnlyAFIFOIsOpened(t *testing.T) {
	s, path := create(t)
	if err := errors.Join(os.Symlink(path, path+"link"), os.Rename(path, path+"moved"), os.WriteFile(path, nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{path, path + "link"} {
		if _, err := fifo.Open(name); !errors.Is(err, fifo.ErrNotFIFO) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if s.Wake(); s.Reachable() || s.Wait(time.Time{}) != nil || s.Close() != nil {
		t.Error("a sleeper that has lost its name must know, and still work")
	}
	must(os.Stat(path)) // not the sleeper's to remove
}

func TestWakingAClosedSleeperRaisesNoSignal(t *testing.T) {
	s, path := create(t)
	w := must(fifo.Open(path))
	defer w.Close()
	s.Close()
	dbtest.WantNoSIGPIPE(t, func() { dbtest.WantError(t, w.Wake(), syscall.EPIPE) })
}
