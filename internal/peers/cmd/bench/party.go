package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/pprof"
	"slices"

	"golang.org/x/sys/unix"
)

// partyVariable carries an assignment to a party. The party writes events to its
// standard output. On its standard input a byte means go, and the end means exit.
const partyVariable = "RLITE_BENCH_PARTY"

type assignment struct {
	Role     string
	Endpoint endpoint
	Args     json.RawMessage
	Profile  string
}

type event struct {
	Kind    eventKind
	Figures figures
}

type eventKind string

const (
	eventReady eventKind = "ready"
	eventDone  eventKind = "done"
)

// A role is a part that a process can play, given arguments of type A.
type role[A any] struct{ name string }

var roles = map[string]func(*party, json.RawMessage) (figures, error){}

// newRole registers a role; call it to initialise a package variable. A travels
// as JSON. The role sets up, calls p.ready, does its work and returns its figures.
func newRole[A any](name string, play func(p *party, args A) (figures, error)) role[A] {
	if roles[name] != nil {
		panic(fmt.Sprintf("two roles are named %q", name))
	}
	roles[name] = func(p *party, encoded json.RawMessage) (figures, error) {
		var args A
		if err := json.Unmarshal(encoded, &args); err != nil {
			return nil, err
		}
		return play(p, args)
	}
	return role[A]{name}
}

// A party is a process of a trial, seen from inside.
type party struct {
	endpoint endpoint
	profile  string // where to write a CPU profile, until it has begun
	closers  []io.Closer
}

// playIfParty plays this process's role and exits, if it has been given one.
func playIfParty() {
	encoded, ok := os.LookupEnv(partyVariable)
	if !ok {
		return
	}
	if err := play(encoded); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

func play(encoded string) error {
	var a assignment
	if err := json.Unmarshal([]byte(encoded), &a); err != nil {
		return fmt.Errorf("read $%s: %w", partyVariable, err)
	}
	role, ok := roles[a.Role]
	if !ok {
		return fmt.Errorf("no role is named %q", a.Role)
	}
	p := &party{endpoint: a.Endpoint, profile: a.Profile}
	f, err := role(p, a.Args)
	if err != nil {
		return err
	}
	if err := json.NewEncoder(os.Stdout).Encode(event{eventDone, f}); err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, os.Stdin)
	pprof.StopCPUProfile()
	for _, c := range slices.Backward(p.closers) {
		err = errors.Join(err, c.Close())
	}
	return err
}

// closeLater closes c when the whole trial is over.
func (p *party) closeLater(c io.Closer) { p.closers = append(p.closers, c) }

// ready blocks until the trial releases this party. A role may call it again
// between phases. Profiling begins at the first call, so it leaves out set-up.
func (p *party) ready() error {
	if p.profile != "" {
		file, err := os.Create(p.profile)
		if err != nil {
			return err
		}
		p.profile = ""
		p.closeLater(file)
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
	}
	if err := json.NewEncoder(os.Stdout).Encode(event{Kind: eventReady}); err != nil {
		return err
	}
	if _, err := os.Stdin.Read(make([]byte, 1)); err != nil {
		return fmt.Errorf("wait to be released: %w", err)
	}
	return nil
}

// now returns seconds on a monotonic clock that all processes share.
func now() float64 {
	var ts unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts); err != nil {
		panic(err) // every supported system has this clock
	}
	return float64(ts.Nano()) / 1e9
}
