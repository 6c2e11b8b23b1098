//go:build privileged

package faults

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// These tests need root, and fail without it.

func TestPrivilegedUsersShareThroughAGroup(t *testing.T) {
	const group = 61000
	for name, mode := range map[string]fs.FileMode{"plain": 0o777, "setgid": 0o777 | fs.ModeSetgid, "sticky": 0o777 | fs.ModeSticky} {
		t.Run(name+" folder", func(t *testing.T) {
			path := publicPath(t, mode)
			makeSample(path)
			dbtest.OK(errors.Join(os.Chown(path, 61001, group), os.Chmod(path, 0o660)))
			user := func(ids string) *testproc.Child { return ask(client.Start(t, path), "become "+ids) }

			first := ask(user("61001 61000"), "open", "subscribe")
			second := ask(user("61002 61000"), "open", "subscribe", "publish hello -> 2", "receive -> hello")
			ask(first, "receive -> hello", "compact")
			second.Say("receive")
			ask(first, "publish again -> 2", "receive -> again")
			second.Expect("again")

			third := user("61003")
			if third.Say("open"); !strings.Contains(third.Line(), "permission denied") {
				t.Error("a user outside the group was not refused")
			}
			for _, name := range filesBeside(path) {
				info := dbtest.Must(os.Stat(filepath.Join(filepath.Dir(path), name)))
				if gid := info.Sys().(*syscall.Stat_t).Gid; info.Mode().Perm() != 0o660 || gid != group {
					t.Errorf("%s has %v and the group %d", name, info.Mode(), gid)
				}
			}

			// The second clears up after the first, whose journal it may be unable to delete.
			first.Kill()
			ask(second, "publish alone -> 1", "receive -> alone", "close", "open", "subscribe", "publish back -> 1", "close")
			dbtest.OK(check(path))
			wantFiles(t, path, "test.db")
		})
	}
}

// Both processes are number 1, each in its own namespace.
func TestPrivilegedPIDNamespaces(t *testing.T) {
	db := dbtest.New(t)
	contained := func() *testproc.Child {
		cmd := client.Command(db.Path())
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
		return ask(testproc.Launch(t, cmd), "pid -> 1", "open", "subscribe")
	}
	first, second := contained(), contained()
	ask(first, "gc -> 0", "publish hello -> 2", "receive -> hello")
	dbtest.Stop(first, db)
	ask(second, "gc -> 0", "receive -> hello", "publish stopped -> 2")
	first.Kill()
	third := contained()
	ask(second, "publish after -> 2", "receive -> stopped", "receive -> after")
	ask(third, "receive -> after")
}

// Outside its namespace, the dead holder's id is that of a living process.
func TestPrivilegedDeathInAnotherPIDNamespace(t *testing.T) {
	s := newFixture(t).addClients()
	db := dbtest.Must(rlite.Open(s.part.Path))
	s.launch = func(cmd *exec.Cmd) *testproc.Child {
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
		return testproc.Launch(t, cmd)
	}
	s.holdAt("publish/commit.sealed").Kill()
	if _, err := db.Publish(background, "other", nil); err != nil {
		t.Fatal(err)
	}
	dbtest.OK(db.Close())
	s.end()
}

// On a full disk, calls that need room fail and name the cause, and nobody is taken for dead.
func TestPrivilegedFullDisk(t *testing.T) {
	path := onSmallDisk(t, "tmpfs", 4)
	if path == "" {
		return
	}
	s, other := newFixture(t), newBallast(path)
	s.part.Path = path

	other.fill()
	_, err := rlite.Open(path, s.part.options()...)
	dbtest.WantError(t, err, syscall.ENOSPC)
	wantFiles(t, path)
	other.makeRoom()

	db := s.addClients().publisher.db
	child := ask(client.Start(t, path), "open", "subscribe")
	other.fill()
	for err = nil; err == nil; {
		err = s.publish()
	}
	dbtest.WantError(t, err, syscall.ENOSPC)
	dbtest.WantError(t, s.publisher.publishNews(background, 1, sized(10*smallJournal)), syscall.ENOSPC)
	dbtest.OK(db.Checkpoint(background))
	dbtest.WantError(t, db.Compact(background, nil), syscall.ENOSPC)
	dbtest.WantError(t, db.Backup(background, path+".copy", nil), syscall.ENOSPC)
	if counts := dbtest.Must(db.NumSub(background, "news")); counts[0] != 3 {
		t.Errorf("%d of 3 subscribers are left", counts[0])
	}
	if child.Say("receive"); strings.Contains(child.Line(), "space") {
		t.Error("reading needs room")
	}
	other.makeRoom()
	ask(child, "close")

	// The journal grows by slots, and a mapping without blocks would be a SIGBUS.
	var subs []*pubsub.Subscriber
	for len(subs) < 126 {
		subs = append(subs, dbtest.Must(db.Subscribe(background, fmt.Sprint(len(subs)))))
	}
	dbtest.OK(db.Checkpoint(background))
	other.fill()
	_, err = db.Subscribe(background, "one too many")
	dbtest.WantError(t, err, syscall.ENOSPC, "test.db-journal")
	other.makeRoom()
	dbtest.Must(db.Subscribe(background, "one more"))
	s.end()
}
