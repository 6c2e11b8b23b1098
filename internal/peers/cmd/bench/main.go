// Bench measures rlite beside Redis, NATS and ZeroMQ, on servers that it starts itself.
//
//	go run ./cmd/bench -list
//	go run ./cmd/bench -quick -rows '^one-to-one$'
//	go run ./cmd/bench -markdown table.md -svg chart.svg
//
// A row is one job. Its contenders take turns at it, round after round, and the
// medians are held against the row's targets. One turn is a trial, with fresh
// files and servers. The processes of a trial are its parties: each is this
// program, run again in a role, or native/party.c, which needs gcc and libzmq3-dev.
// Receivers verify count and order.
//
// To add a row, add a file that declares its roles with newRole and calls
// addRows from init; sync.go is a short model. The smoke test runs every row.
//
// The exit status is 1 if a trial failed and 2 for wrong usage. A missed target
// is reported, but is not a failure.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"syscall"
)

// config is what the command line asks for.
type config struct {
	rows, contenders *regexp.Regexp
	rounds           int
	scale            scale
	inboxLimit       int64
	dir              string
	rliteCommand     string
	profiles         string
	results          string
	markdown, svg    string
	list             bool
}

func main() {
	playIfParty()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	status := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(status)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	c, err := parseFlags(args, stderr)
	if errors.Is(err, flag.ErrHelp) {
		return 0
	}
	if err != nil {
		fmt.Fprintln(stderr, "bench:", err)
		return 2
	}
	if c.list {
		writeList(stdout, c.chosenRows())
		return 0
	}
	if err := benchmark(ctx, c, stdout); err != nil {
		fmt.Fprintln(stderr, "bench:", err)
		return 1
	}
	return 0
}

func parseFlags(args []string, stderr io.Writer) (*config, error) {
	c := &config{rows: regexp.MustCompile(""), contenders: regexp.MustCompile(""), scale: fullScale}
	fs := flag.NewFlagSet("bench", flag.ContinueOnError)
	fs.SetOutput(stderr)
	fs.Func("rows", "run the rows whose names match this `regexp`", compileInto(&c.rows))
	fs.Func("contenders", "run the contenders whose names match this `regexp`", compileInto(&c.contenders))
	fs.IntVar(&c.rounds, "rounds", -1, "trials per contender; 0 only redraws from -results, and -1 is 5, or 3 with -quick")
	quick := fs.Bool("quick", false, "shorter trials and a tenth of the fixed counts, for tuning")
	trial := fs.Duration("time", 0, "how long a trial should last (default 750ms, or 200ms with -quick)")
	fs.Int64Var(&c.inboxLimit, "inbox-limit", 0, "rlite's inbox limit in `bytes`, if its default cuts a slow subscriber off")
	fs.StringVar(&c.dir, "dir", "", "`directory` for database files, which should be on a real disk (default $TMPDIR)")
	fs.StringVar(&c.rliteCommand, "rlite", "", "`path` of the rlite command (default: build it)")
	fs.StringVar(&c.profiles, "cpuprofile", "", "write CPU profiles of the rlite parties' last trial into this `directory`")
	fs.StringVar(&c.results, "results", "", "keep every trial's figures in this JSON `file`; rows not run now keep theirs")
	fs.StringVar(&c.markdown, "markdown", "", "write the tables to this `file`")
	fs.StringVar(&c.svg, "svg", "", "draw the chart in this `file`")
	fs.BoolVar(&c.list, "list", false, "list the rows and their contenders")
	if err := fs.Parse(args); err != nil {
		return nil, err
	}
	if *quick {
		c.scale = quickScale
	}
	if *trial > 0 {
		c.scale.trial = *trial
	}
	if c.rounds == -1 {
		c.rounds = c.scale.rounds
	}
	switch {
	case fs.NArg() > 0:
		return nil, fmt.Errorf("unexpected argument %q: choose rows with -rows", fs.Arg(0))
	case c.rounds < 0 || *trial < 0 || c.inboxLimit < 0:
		return nil, errors.New("-rounds, -time and -inbox-limit cannot be negative")
	case c.rounds == 0 && c.results == "":
		return nil, errors.New("-rounds 0 needs -results")
	case len(c.chosenRows()) == 0:
		return nil, errors.New("nothing matches -rows and -contenders: see -list")
	}
	return c, nil
}

func compileInto(re **regexp.Regexp) func(string) error {
	return func(text string) (err error) {
		*re, err = regexp.Compile(text)
		return err
	}
}

// benchmark runs the chosen rows, and goes on to the rest after one fails.
func benchmark(ctx context.Context, c *config, stdout io.Writer) error {
	kept, err := loadResults(c.results)
	if err != nil {
		return err
	}
	s, err := newSuite(c)
	if err != nil {
		return err
	}
	defer s.close()
	fmt.Fprintf(stdout, "%s\n\n", s.setting)
	var failures []error
	var shown []outcome
	for _, r := range c.chosenRows() {
		if c.rounds > 0 {
			res, err := s.measure(ctx, r)
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			failures = append(failures, err)
			kept[r.name] = res
			if err := kept.save(c.results); err != nil {
				return err
			}
		}
		if res, ok := kept[r.name]; ok {
			shown = append(shown, outcome{r, res})
			writeText(stdout, outcome{r, res})
		}
	}
	writeSummary(stdout, shown)
	all := kept.outcomes()
	return errors.Join(append(failures, writeFile(c.markdown, markdown(all)), writeFile(c.svg, chart(all)))...)
}

// writeFile writes an output that was asked for, and nothing if path is empty.
func writeFile(path, text string) error {
	if path == "" {
		return nil
	}
	return os.WriteFile(path, []byte(text), 0o644)
}
