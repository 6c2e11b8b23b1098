// Package demo is the demonstration that "rlite demo" runs: three subscriber processes
// receive messages, and one of them is killed.
package demo

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/rlite"
)

const (
	demoFile    = "demo.db"
	demoTimeout = time.Minute
)

// Run runs the demonstration in a temporary folder, and describes each step on out.
// It starts this program again for each subscriber.
func Run(ctx context.Context, out *output.Stream) error {
	ctx, cancel := context.WithTimeout(ctx, demoTimeout)
	defer cancel()
	dir, err := os.MkdirTemp("", "rlite-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	db, err := rlite.Open(filepath.Join(dir, demoFile))
	if err != nil {
		return err
	}
	defer db.Close()
	d := &demo{out: out, db: db}
	defer d.killAll()
	if err = d.run(ctx); err != nil && ctx.Err() != nil {
		return ctx.Err() // the cancellation killed the subscribers, and so caused err
	}
	return err
}

// A demo is one run of the demo command. It prints only what it observes: the
// subscribers' output, the results of Publish and the files in the folder.
type demo struct {
	out         *output.Stream
	db          *rlite.DB
	subscribers []*subscriber // those not yet killed
}

// A subscriber is a child process.
type subscriber struct {
	name   string
	cmd    *exec.Cmd
	output *bufio.Reader // standard output and error together
}

func (d *demo) run(ctx context.Context) error {
	d.printf("1. Three processes subscribe through one file. There is no server.")
	d.printf("   %s\n", output.Printable(d.db.Path()))
	for _, s := range [][3]string{{"alice", "subscribe", "news"}, {"bob", "subscribe", "news"}, {"carol", "psubscribe", "n*"}} {
		if err := d.start(ctx, s[0], s[1], s[2]); err != nil {
			return err
		}
	}

	d.printf("\n2. This process publishes, and each of them prints the message.\n")
	if err := d.publish(ctx, "hello, everyone"); err != nil {
		return err
	}

	victim := d.subscribers[1]
	files, err := d.filesOf(ctx, victim.name)
	if err != nil {
		return err
	}
	d.printf("\n3. %s is killed with SIGKILL, and has no chance to clean up.\n", victim.name)
	victim.kill()
	d.subscribers = slices.Delete(d.subscribers, 1, 2)
	d.showFiles(files)

	d.printf("\n4. The next publish finds %s's lock free, and removes every trace.\n", victim.name)
	if err := d.publish(ctx, "still here?"); err != nil {
		return err
	}
	d.showFiles(files)

	d.printf("\nNow try it: run 'rlite subscribe news' in one terminal,\nand 'rlite publish news hello' in another.")
	return nil
}

func (d *demo) printf(format string, args ...any) {
	fmt.Fprintf(d.out, format+"\n", args...)
	d.out.Flush()
}

// start runs a subscriber and waits until it is live.
func (d *demo) start(ctx context.Context, name, command, topic string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, self, "--db", d.db.Path(), command, topic, "--name", name, "--format", output.Text)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C is for the demo alone
	pipe, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		return err
	}
	s := &subscriber{name: name, cmd: cmd, output: bufio.NewReader(pipe)}
	d.subscribers = append(d.subscribers, s)
	line, err := s.readLine()
	if err != nil {
		return err
	}
	if !strings.HasPrefix(line, "subscribed") {
		return fmt.Errorf("%s did not subscribe: %s", name, line)
	}
	d.printf("   %-5s  pid %-7d  rlite %s '%s'", name, cmd.Process.Pid, command, topic)
	return nil
}

// publish publishes text and shows what each subscriber prints.
func (d *demo) publish(ctx context.Context, text string) error {
	n, err := d.db.Publish(ctx, "news", []byte(text))
	if err != nil {
		return err
	}
	d.printf("   publish news %q: %d deliveries", text, n)
	for _, s := range d.subscribers {
		line, err := s.readLine()
		if err != nil {
			return err
		}
		d.printf("   %-5s  %s", s.name, line)
	}
	return nil
}

// filesOf returns the FIFO and the lock file of the subscriber called name.
func (d *demo) filesOf(ctx context.Context, name string) ([]string, error) {
	info, err := d.db.Info(ctx)
	if err != nil {
		return nil, err
	}
	for _, s := range info.PubSub.Subscribers {
		if s.Name == name {
			fifo := filepath.Join(filepath.Dir(info.Path), "."+demoFile+"."+s.ID)
			return []string{fifo, fifo + ".lock"}, nil
		}
	}
	return nil, fmt.Errorf("%s is not subscribed", name)
}

func (d *demo) showFiles(paths []string) {
	for _, path := range paths {
		state := "left behind"
		if _, err := os.Lstat(path); err != nil {
			state = "removed"
		}
		d.printf("   %-11s  %s", state, filepath.Base(path))
	}
}

func (d *demo) killAll() {
	for _, s := range d.subscribers {
		s.kill()
	}
}

func (s *subscriber) readLine() (string, error) {
	line, err := s.output.ReadString('\n')
	if err != nil {
		return "", fmt.Errorf("read from %s: %w", s.name, err)
	}
	return strings.TrimSuffix(line, "\n"), nil
}

func (s *subscriber) kill() {
	_ = s.cmd.Process.Kill() // it may have gone already
	_ = s.cmd.Wait()         // the error only reports the kill
}
