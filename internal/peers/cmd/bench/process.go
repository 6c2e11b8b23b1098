package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/rlitego/rlite-go/internal/peers/child"
)

// A process is a trial's handle on one of its parties.
type process struct {
	t       *trial
	name    string
	child   *child.Process // nil if it could not start
	orders  *os.File       // its standard input
	events  chan event
	watched chan struct{} // closed once its exit has been judged
	waiting bool          // it is blocked in party.ready
}

// start runs the role in a new process, connected to the trial's endpoint.
func (r role[A]) start(t *trial, args A) *process {
	p := t.newProcess(r.name)
	self, err := os.Executable()
	t.check(err)
	a := assignment{Role: r.name, Endpoint: t.endpoint}
	a.Args, err = json.Marshal(args)
	t.check(err)
	if t.profiles != "" && t.contender.isRlite() {
		a.Profile = filepath.Join(t.profiles, fmt.Sprintf("%s.%s.%s.prof", t.row.name, t.contender.name, p.name))
	}
	encoded, err := json.Marshal(a)
	t.check(err)
	cmd := exec.Command(self)
	cmd.Env = append(os.Environ(), partyVariable+"="+string(encoded))
	return p.start(cmd)
}

func (t *trial) newProcess(role string) *process {
	return &process{
		t: t, name: fmt.Sprintf("%s-%d", role, len(t.parties)),
		events: make(chan event), watched: make(chan struct{}),
	}
}

// start runs cmd as one of the trial's parties, unless the trial has failed. It returns p.
func (p *process) start(cmd *exec.Cmd) *process {
	if p.t.err() != nil {
		return p
	}
	if err := p.launch(cmd); err != nil {
		p.t.fail(fmt.Errorf("start %s: %w", p.name, err))
		return p
	}
	p.t.parties = append(p.t.parties, p)
	return p
}

// startMany starts n parties, giving each the arguments for its index.
func (r role[A]) startMany(t *trial, n int, args func(i int) A) []*process {
	parties := make([]*process, n)
	for i := range parties {
		parties[i] = r.start(t, args(i))
	}
	return parties
}

func (p *process) launch(cmd *exec.Cmd) error {
	stdin, orders, err := os.Pipe()
	if err != nil {
		return err
	}
	defer stdin.Close()
	events, stdout, err := os.Pipe()
	if err != nil {
		orders.Close()
		return err
	}
	defer stdout.Close()
	var stderr bytes.Buffer
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, stdout, &stderr
	if p.child, err = child.Start(cmd); err != nil {
		orders.Close()
		events.Close()
		return err
	}
	p.orders = orders
	go p.watch(events, &stderr)
	return nil
}

// watch passes the party's events on, and fails the trial as soon as the party
// fails, whichever party the trial is waiting for.
func (p *process) watch(events *os.File, stderr *bytes.Buffer) {
	defer close(p.watched)
	defer events.Close()
	go func() {
		for decoder := json.NewDecoder(events); ; {
			var e event
			if decoder.Decode(&e) != nil {
				return
			}
			select {
			case p.events <- e:
			case <-p.t.ctx.Done():
				return
			}
		}
	}()
	if err := p.child.Wait(); err != nil {
		p.t.fail(fmt.Errorf("%s: %w: %s", p.name, err, bytes.TrimSpace(stderr.Bytes())))
	}
}

// next returns the party's next event, or a zero one if the trial has failed.
func (p *process) next() event {
	select {
	case e := <-p.events:
		return e
	case <-p.t.ctx.Done():
		return event{}
	}
}

func (p *process) proceed() {
	p.waiting = false
	if p.t.err() == nil {
		_, _ = p.orders.Write([]byte{'\n'}) // if the party has died, watch says why
	}
}

// requestExit tells the party to close what it opened and exit.
func (p *process) requestExit() { p.orders.Close() }

// reap waits for the party to exit after requestExit, and kills it if the trial has
// failed.
func (p *process) reap() {
	select {
	case <-p.watched:
	case <-p.t.ctx.Done():
		p.child.Kill()
		<-p.watched
	}
}
