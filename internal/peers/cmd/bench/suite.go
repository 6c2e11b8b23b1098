package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"time"
)

// A scale says how much work a run does.
type scale struct {
	name          string
	rounds        int
	trial         time.Duration // how long a paced trial should last
	idle          time.Duration // how long idle processes are watched
	divisor       int           // divides fixed numbers of messages
	clientDivisor int           // divides numbers of subscribers, processes and patterns
}

var (
	fullScale  = scale{name: "full", rounds: 5, trial: 750 * time.Millisecond, idle: 3 * time.Second, divisor: 1, clientDivisor: 1}
	quickScale = scale{name: "quick", rounds: 3, trial: 200 * time.Millisecond, idle: time.Second, divisor: 10, clientDivisor: 1}
)

// A suite is one run of the command.
type suite struct {
	*config
	scratch string // removed by close
	setting string // the scale, hardware and versions
}

func newSuite(c *config) (*suite, error) {
	if c.profiles != "" {
		if err := os.MkdirAll(c.profiles, 0o755); err != nil {
			return nil, err
		}
	}
	scratch, err := os.MkdirTemp(c.dir, "bench")
	if err != nil {
		return nil, err
	}
	if scratch, err = filepath.Abs(scratch); err != nil {
		return nil, err
	}
	return &suite{config: c, scratch: scratch, setting: describeSetting(c)}, nil
}

func (s *suite) close() { os.RemoveAll(s.scratch) }

// measure gives the contenders a trial each, round after round, with a different
// one first in each round. One that fails is left out, figures and all.
func (s *suite) measure(ctx context.Context, r row) (result, error) {
	res := result{Setting: s.setting, Trials: map[string][]figures{}, Failed: map[string]string{}}
	if r.prepare != nil {
		if err := r.prepare(s, ctx); err != nil {
			return res, fmt.Errorf("%s: %w", r.name, err)
		}
	}
	contenders := s.chosenContenders(r)
	paces := make([]pace, len(contenders))
	rounds := s.rounds
	if r.maxRounds > 0 {
		rounds = min(rounds, r.maxRounds)
	}
	var failures []error
	for round := range rounds {
		for turn := range contenders {
			i := (round + turn) % len(contenders)
			c := contenders[i]
			if _, failed := res.Failed[c.name]; failed {
				continue
			}
			f, err := s.pacedTrial(ctx, r, c, &paces[i])
			if err != nil {
				delete(res.Trials, c.name)
				res.Failed[c.name] = err.Error()
				failures = append(failures, fmt.Errorf("%s, %s: %w", r.name, c.name, err))
				continue
			}
			res.Trials[c.name] = append(res.Trials[c.name], f)
		}
	}
	return res, errors.Join(failures...)
}

// A pace is the amount of work that keeps one contender busy for a trial.
// Contenders differ a hundredfold, so no one amount would suit them all.
type pace struct {
	count   int
	settled bool
}

// maxGrowth bounds each step up, since a short trial can run far faster than a
// long one that fills buffers and meets checkpoints.
const maxGrowth = 16

// pacedTrial runs one trial that counts. Before a contender's first, it runs
// and discards ever longer ones until it has found the pace.
func (s *suite) pacedTrial(ctx context.Context, r row, c contender, p *pace) (figures, error) {
	for {
		t := &trial{suite: s, row: r, contender: c, count: p.count}
		f, err := t.run(ctx)
		if err != nil || t.elapsed <= 0 {
			return f, err
		}
		growth := s.scale.trial.Seconds() / t.elapsed
		p.count = int(float64(t.count) * min(growth, maxGrowth))
		if p.settled || growth < 1.5 || t.atMost {
			p.settled = true
			return f, nil
		}
		p.count = max(p.count, t.count+1)
	}
}

// command returns the path of the rlite command, built on first use from the
// source tree that the working directory is in.
func (s *suite) command(ctx context.Context) (string, error) {
	if s.rliteCommand != "" {
		return s.rliteCommand, nil
	}
	path := filepath.Join(s.scratch, "rlite")
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	root, err := exec.CommandContext(ctx, "go", "list", "-m", "-f", "{{.Dir}}", "github.com/rlitego/rlite-go").CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("find the rlite command's source (or name the command with -rlite): %w\n%s", err, root)
	}
	build := exec.CommandContext(ctx, "go", "build", "-o", path, "./cmd/rlite")
	build.Dir = strings.TrimSpace(string(root))
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build the rlite command (or name it with -rlite): %w\n%s", err, out)
	}
	return path, nil
}

func describeSetting(c *config) string {
	processor := runtime.GOARCH
	if info, err := os.ReadFile("/proc/cpuinfo"); err == nil {
		if m := regexp.MustCompile(`model name\s*: (.+)`).FindSubmatch(info); m != nil {
			processor = string(m[1])
		}
	}
	limit := ""
	if c.inboxLimit > 0 {
		limit = fmt.Sprintf(", with rlite's inbox limit at %d bytes", c.inboxLimit)
	}
	return fmt.Sprintf("%d cores of %s, %s, %s, Redis %s, NATS %s. At %s scale: up to %d rounds of %v%s.",
		runtime.NumCPU(), processor, runtime.GOOS, runtime.Version(), version("redis-server"), version("nats-server"),
		c.scale.name, c.rounds, c.scale.trial, limit)
}

func version(program string) string {
	out, err := exec.Command(program, "--version").Output()
	if err != nil {
		return "missing"
	}
	return string(regexp.MustCompile(`\d+\.\d+\.\d+`).Find(out))
}
