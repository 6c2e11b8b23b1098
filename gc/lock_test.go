package gc_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/rlitego/rlite-go/gc"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func Example() {
	dir := must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "worker.lock")

	lock := must(gc.Hold(path, must(os.Stat(dir))))
	fmt.Println(gc.Held(path)) // in any process
	fmt.Println(lock.Release())
	fmt.Println(gc.Held(path))
	// Output:
	// true <nil>
	// <nil>
	// false <nil>
}

func touch(path string) string {
	must(os.Create(path)).Close()
	return path
}

func TestSweepRemovesOnlyTheDead(t *testing.T) {
	dir := t.TempDir()
	living, dead, belonging := filepath.Join(dir, "living"), touch(filepath.Join(dir, "dead")), touch(filepath.Join(dir, "belonging"))
	lock := must(gc.Hold(living, must(os.Stat(dir))))
	defer func() { _ = lock.Release() }()
	if must(gc.Sweep(living, belonging)) || len(must(os.ReadDir(dir))) != 3 {
		t.Error("the living were swept")
	}
	for range 2 {
		if !must(gc.Sweep(dead, belonging)) || len(must(os.ReadDir(dir))) != 1 {
			t.Error("the dead were not swept, or probing made a file")
		}
	}
	if _, err := gc.Hold(living, must(os.Stat(dir))); !errors.Is(err, fs.ErrExist) || !lock.Reachable() {
		t.Errorf("a second Hold: %v", err)
	}
}

func TestProbesDoNotTakeEachOtherForTheOwner(t *testing.T) {
	dead := touch(filepath.Join(t.TempDir(), "dead"))
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range 2000 {
				if must(gc.Held(dead)) {
					t.Error("a free lock was found held")
					return
				}
			}
		})
	}
	wg.Wait()
}

func TestDoubtMeansAlive(t *testing.T) {
	notAFolder := touch(filepath.Join(t.TempDir(), "file"))
	if held, err := gc.Held(filepath.Join(notAFolder, "lock")); !held || err == nil {
		t.Errorf("got %v, %v", held, err)
	}
}
