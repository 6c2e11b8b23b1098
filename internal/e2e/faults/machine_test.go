package faults

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// client opens the database at its first line, and answers each line with one.
var client = testproc.NewRole("client", func(args []string) error {
	var db *rlite.DB
	var sub *pubsub.Subscriber
	for {
		var answer any = "ok"
		var err error
		switch verb, rest, _ := strings.Cut(testproc.Hear(), " "); verb {
		case "":
			return nil
		case "become": // a user, with groups
			var ids []int
			for word := range strings.FieldsSeq(rest) {
				ids = append(ids, dbtest.Must(strconv.Atoi(word)))
			}
			syscall.Umask(0o077)
			err = errors.Join(syscall.Setgroups(ids), syscall.Setgid(ids[0]), syscall.Setuid(ids[0]))
		case "pid":
			answer = os.Getpid()
		case "open":
			db, err = rlite.Open(args[0], part{}.options()...)
		case "subscribe":
			sub, err = db.Subscribe(background, "news")
		case "publish":
			answer, err = db.Publish(background, "news", []byte(rest))
		case "receive":
			var msg pubsub.Message
			msg, err = sub.Receive(background)
			answer = string(msg.Payload)
		case "gc":
			answer, err = db.GC(background)
		case "compact":
			err = db.Compact(background, nil)
		case "spawn": // a program that ends when the parent's pipe does
			cmd := exec.Command("cat")
			cmd.Stdin = os.NewFile(uintptr(dbtest.Must(syscall.Open(rest, syscall.O_RDONLY|syscall.O_CLOEXEC, 0))), rest)
			if err = cmd.Start(); err == nil {
				answer = cmd.Process.Pid
			}
		case "close":
			err = db.Close()
		}
		if err != nil {
			answer = err
		}
		fmt.Println(answer)
	}
})

// ask has a client do things, each given as "command" or "command -> answer".
func ask(child *testproc.Child, requests ...string) *testproc.Child {
	for _, request := range requests {
		command, answer, ok := strings.Cut(request, " -> ")
		if !ok {
			answer = "ok"
		}
		child.Say(command)
		child.Expect(answer)
	}
	return child
}

// wantDelivery publishes through db to its only subscriber.
func wantDelivery(t *testing.T, db *rlite.DB, sub *pubsub.Subscriber) {
	t.Helper()
	if n, err := db.Publish(dbtest.Context(t), "news", []byte("hello")); n != 1 || err != nil {
		t.Fatalf("Publish = %d, %v", n, err)
	}
	if msg, err := sub.Receive(dbtest.Context(t)); string(msg.Payload) != "hello" || err != nil {
		t.Fatalf("Receive = %q, %v", msg.Payload, err)
	}
}

func TestTwentyCreateAtOnce(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	var children []*testproc.Child
	for range 20 {
		child := client.Start(t, path)
		child.Say("pid")
		children = append(children, child)
	}
	for _, child := range children {
		child.Line()
	}
	all := func(command, answer string) {
		for _, child := range children {
			child.Say(command)
		}
		for _, child := range children {
			child.Expect(answer)
		}
	}
	for range 3 {
		all("open", "ok")
		all("subscribe", "ok")
		all("publish hello", "20")
		all("receive", "hello")
		all("close", "ok")
		wantFiles(t, path, "test.db")
		dbtest.OK(errors.Join(check(path), os.Remove(path)))
	}
}

func TestEveryNameLeadsToOneDatabase(t *testing.T) {
	path, elsewhere := newPath(t), t.TempDir()
	dir := filepath.Dir(path)
	dbtest.OK(errors.Join(
		os.Mkdir(dir+"/inner", 0o700), os.Symlink(dir+"/inner", elsewhere+"/folder"),
		os.Symlink(path, elsewhere+"/link"), os.Symlink("link", elsewhere+"/link to link"),
	))
	var sub *pubsub.Subscriber
	// The first link dangles, and creates the file.
	for _, name := range []string{"link", "link to link", "folder/../test.db", path} {
		t.Chdir(elsewhere)
		db := dbtest.Open(t, name)
		if t.Chdir("/"); sub == nil {
			sub = dbtest.Must(db.Subscribe(background, "news"))
		}
		dbtest.OK(db.Compact(background, nil))
		if wantDelivery(t, db, sub); db.Path() != path {
			t.Errorf("%s leads to %s, want %s", name, db.Path(), path)
		}
	}
	wantFiles(t, elsewhere+"/link", "folder", "link", "link to link")
}

func TestChildInheritsNoLock(t *testing.T) {
	t.Parallel()
	db, pipe := dbtest.New(t), filepath.Join(t.TempDir(), "pipe")
	dbtest.OK(syscall.Mkfifo(pipe, 0o600))
	defer dbtest.Must(os.OpenFile(pipe, os.O_RDWR, 0)).Close()
	parent := ask(client.Start(t, db.Path()), "open", "subscribe", "publish hello -> 1")
	parent.Say("spawn " + pipe)
	orphan := dbtest.Must(strconv.Atoi(parent.Line()))
	parent.Kill()
	if n := dbtest.Must(db.Publish(background, "news", nil)); n != 0 {
		t.Error("the child keeps its dead parent's subscriber alive")
	}
	dbtest.OK(db.Close())
	wantFiles(t, db.Path(), "test.db") // so this was the last handle
	if err := syscall.Kill(orphan, 0); err != nil {
		t.Errorf("the child did not live to the end: %v", err)
	}
}

func TestFilesTakeTheDatabasesPermissions(t *testing.T) {
	t.Parallel()
	for _, mode := range []fs.FileMode{0o600, 0o666} {
		path := newPath(t)
		if mode != 0o600 {
			write(path, "")
			dbtest.OK(os.Chmod(path, mode))
		}
		db := dbtest.Open(t, path)
		dbtest.Must(db.Subscribe(background, "news"))
		dbtest.OK(errors.Join(db.Compact(background, nil), db.Backup(background, path+".copy", nil)))
		for _, name := range filesBeside(path) {
			if got := dbtest.Must(os.Stat(filepath.Join(filepath.Dir(path), name))).Mode().Perm(); got != mode {
				t.Errorf("%s has %v, want %v", name, got, mode)
			}
		}
	}
}
