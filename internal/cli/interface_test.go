package cli

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

const snapshot = "testdata/interface.txt"

var record = flag.Bool("record", false, "add what is new to "+snapshot)

// TestInterface holds the commands, flags and JSON fields to the snapshot. Scripts
// depend on each of its lines, so lines may be added but never changed or removed.
func TestInterface(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	fillDatabase(t, dir)
	root := newRootCommand(&app{stdout: &output.Stream{Sink: &output.Sink{}}})
	root.InitDefaultHelpCmd()
	root.InitDefaultVersionFlag()
	now := describeCommand(t, dir, root)

	recorded := strings.Split(strings.TrimSpace(string(dbtest.Must(os.ReadFile(snapshot)))), "\n")
	for _, line := range recorded {
		if !slices.Contains(now, line) {
			t.Errorf("gone or changed, which breaks users' scripts: %s", line)
		}
	}
	if *record && !t.Failed() {
		dbtest.OK(os.WriteFile(snapshot, []byte(strings.Join(now, "\n")+"\n"), 0o644))
		return
	}
	for _, line := range now {
		if !slices.Contains(recorded, line) {
			t.Errorf("new; record it with 'go test ./internal/cli -run TestInterface -record': %s", line)
		}
	}
}

// describeCommand returns a line for each fact about cmd and those under it.
func describeCommand(t *testing.T, dir string, cmd *cobra.Command) []string {
	_, operands, _ := strings.Cut(cmd.Use, " ")
	facts := []string{strings.TrimSpace("command " + operands)}
	for _, alias := range cmd.Aliases {
		facts = append(facts, "alias "+alias)
	}
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		facts = append(facts, fmt.Sprintf("flag --%s %s, default %q", f.Name, f.Value.Type(), f.DefValue))
		if f.Shorthand != "" {
			facts = append(facts, fmt.Sprintf("flag --%s has the shorthand -%s", f.Name, f.Shorthand))
		}
		if v, ok := f.Value.(flags.ChoiceValue); ok {
			for _, choice := range v.Choices {
				facts = append(facts, fmt.Sprintf("flag --%s takes %s", f.Name, choice))
			}
		}
	})
	if cmd.Flag("json") != nil {
		facts = append(facts, sampleJSON(t, dir, cmd)...)
	}
	for i, fact := range facts {
		facts[i] = cmd.CommandPath() + ": " + fact
	}
	for _, child := range cmd.Commands() {
		facts = append(facts, describeCommand(t, dir, child)...)
	}
	return facts
}

// sampleJSON runs cmd on the things called x and returns the fields that it prints.
func sampleJSON(t *testing.T, dir string, cmd *cobra.Command) (fields []string) {
	args := append(strings.Fields(cmd.CommandPath())[1:], "--json")
	if strings.Contains(cmd.Use, " ") {
		args = append(args, "x")
	}
	if cmd.Flag("count") != nil {
		args = append(args, "--count", "1")
	}
	read := func(p *process) any {
		var value any
		if err := json.Unmarshal(dbtest.Must(io.ReadAll(p.stdout)), &value); err != nil {
			t.Fatalf("%v: %v, saying %s", args, err, dbtest.Must(io.ReadAll(p.stderr)))
		}
		p.exits(0, "")
		return value
	}
	if cmd.Flag("durable") == nil {
		fields = jsonFields(t, "", read(startProcess(t, dir, args...)))
	} else {
		for _, more := range [][]string{nil, {"--durable", "d"}} {
			dir := t.TempDir()
			p := startProcess(t, dir, append(args, more...)...)
			p.expect(p.stderr, "subscribed")
			publishTo(t, openIn(t, dir), "x", "hello")
			fields = append(fields, jsonFields(t, "", read(p))...)
		}
	}
	slices.Sort(fields)
	return slices.Compact(fields)
}

// jsonFields returns the path, as in jq, and the type of each value in value.
func jsonFields(t *testing.T, path string, value any) (fields []string) {
	switch value := value.(type) {
	case map[string]any:
		for name, field := range value {
			fields = append(fields, jsonFields(t, path+"."+name, field)...)
		}
	case []any:
		for _, element := range value {
			fields = append(fields, jsonFields(t, path+"[]", element)...)
		}
		if len(value) == 0 {
			t.Errorf("%s is empty; have fillDatabase put something in it", path)
		}
	case float64:
		fields = []string{"json " + path + " number"}
	default:
		fields = []string{fmt.Sprintf("json %s %T", path, value)}
	}
	return fields
}

// fillDatabase makes one of everything, called x, with something in each of its lists.
func fillDatabase(t *testing.T, dir string) {
	db, ctx := openIn(t, dir), t.Context()
	dbtest.OK(dbtest.Must(db.Subscribe(ctx, "x")).PSubscribe(ctx, "x*"))
	member := dbtest.Must(db.Durable("x").Join(ctx, pubsub.WithChannels("x"), pubsub.WithPatterns("x*"), pubsub.WithMaxAttempts(1)))
	publishTo(t, db, "x", "to be parked")
	dbtest.OK(dbtest.Must(member.Receive(ctx)).Nak(ctx))
	dbtest.OK(db.Log("x").Create(ctx, pubsub.LogConfig{Channels: []string{"x"}, Patterns: []string{"x*"}}))
	dbtest.Must(db.Send(ctx, pubsub.Publication{Channel: "x", Payload: []byte("to wait"), Headers: map[string]string{"x": "y"}}))
	dbtest.OK(errors.Join(db.Queue("x").Create(ctx, 0), db.Queue("x").Put(ctx, []byte("item")), db.Semaphore("x").Create(ctx, 1)))
	dbtest.Must(db.Send(ctx, pubsub.Publication{Channel: "x", Headers: map[string]string{"x": "y"}, Key: "x", At: time.Now().Add(time.Hour)}))
	dbtest.OK(db.Queue("x").Put(ctx, []byte("to peek at")))
	dbtest.Must(db.PriorityQueue("x").Update(ctx, 1, 1))
	dbtest.Must(db.Endpoint("x").Send(ctx, rpc.Message{}, rpc.WithPickupTimeout(time.Hour)))
	ready, served := make(chan struct{}), make(chan error)
	answer := func(context.Context, rpc.Content) (rpc.Message, error) { return rpc.Message{}, nil }
	go func() { served <- db.Endpoint("idle").Serve(ctx, answer, rpc.WithReady(func() { close(ready) })) }()
	t.Cleanup(func() { dbtest.OK(<-served) })
	<-ready
	for _, l := range []acquirer{db.Mutex("x"), db.Semaphore("x")} {
		dbtest.Must(l.Acquire(ctx))
		ended := make(chan error)
		go func() {
			_, err := l.Acquire(ctx)
			ended <- err
		}()
		t.Cleanup(func() {
			if err := <-ended; !errors.Is(err, context.Canceled) {
				t.Errorf("a waiter got %v", err)
			}
		})
	}
	if !eventually(func() bool {
		locks := dbtest.Must(db.Locks(ctx))
		return len(locks[0].Waiters)+len(locks[1].Waiters) == 2
	}) {
		t.Fatal("the locks have no waiters")
	}
}

func TestDocumentsAreThoseOfEncodingJSON(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	fillDatabase(t, dir)
	info := dbtest.Must(openIn(t, dir).Info(t.Context()))
	got, want := dbtest.Must(output.MarshalJSON(info)), dbtest.Must(json.Marshal(info))
	times := regexp.MustCompile(`"\d{4}-\d\d-\d\dT[^"]*"`)
	want = times.ReplaceAllFunc(want, func(text []byte) []byte {
		var when time.Time
		dbtest.OK(when.UnmarshalJSON(text))
		return dbtest.Must(when.UTC().MarshalJSON())
	})
	if string(got) != string(want) {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}
