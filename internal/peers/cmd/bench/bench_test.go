package main

import (
	"bytes"
	"encoding/xml"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

func TestMain(m *testing.M) {
	playIfParty()
	// Under the race detector, each party would otherwise linger for a second.
	os.Setenv("GORACE", strings.TrimSpace(os.Getenv("GORACE")+" atexit_sleep_ms=0"))
	os.Exit(m.Run())
}

func tinySuite(t *testing.T) *suite {
	t.Helper()
	s, err := newSuite(&config{
		contenders: regexp.MustCompile(""), rounds: 1, dir: t.TempDir(),
		scale: scale{name: "tiny", trial: time.Microsecond, idle: 10 * time.Millisecond, divisor: 1000, clientDivisor: 50},
	})
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// A trial succeeds only if its receivers verified every message.
func TestEveryRowRunsAndVerifies(t *testing.T) {
	s := tinySuite(t)
	for _, r := range rows {
		t.Run(r.name, func(t *testing.T) {
			res, err := s.measure(t.Context(), r)
			if err != nil {
				t.Fatal(err)
			}
			for _, c := range r.contenders {
				if v := res.median(c.name, r.metrics[0]); !(v >= 0) || math.IsInf(v, 0) {
					t.Errorf("%s has the figure %v", c.name, v)
				}
			}
			for _, target := range r.targets {
				if math.IsNaN(target.value(res)) {
					t.Errorf("target %q was not measured", target.label)
				}
			}
		})
	}
}

// The skipper publishes messages 0 and 2.
var skipper = newRole("skipper", func(p *party, _ struct{}) (figures, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	return p.bursts(1, func() error {
		for _, seq := range []int{0, 2} {
			payload := newPayload(0, smallSize)
			setSeq(payload, seq)
			if err := c.publish(streamChannel, payload); err != nil {
				return err
			}
		}
		return c.flush()
	})
})

func TestALostMessageFailsTheTrial(t *testing.T) {
	r := row{name: "lossy", contenders: on(func(t *trial) (figures, error) {
		sub, pub := subscriber.start(t, simpleStream(3)), skipper.start(t, struct{}{})
		t.release(sub, pub)
		return t.collect(pub, sub)[0], nil
	}, sysRlite, sysRedis, sysRedisPipelined, sysNATS, sysFIFO, sysFIFOBlocking)}
	res, err := tinySuite(t).measure(t.Context(), r)
	if err == nil || len(res.Trials) > 0 {
		t.Errorf("error %v and figures %v, want an error and no figures", err, res.Trials)
	}
	for _, c := range r.contenders {
		if why := res.Failed[c.name]; !strings.Contains(why, "got message 2 of source 0, want 1") {
			t.Errorf("%s failed with %q, want the gap named", c.name, why)
		}
	}
}

func TestVerifier(t *testing.T) {
	message := func(source, seq int) string {
		payload := newPayload(source, smallSize)
		setSeq(payload, seq)
		return string(payload)
	}
	for name, c := range map[string]struct {
		messages []string
		sound    bool
	}{
		"interleaved":    {[]string{message(0, 0), message(1, 0), message(1, 1), message(0, 1)}, true},
		"repeated":       {[]string{message(0, 0), message(0, 0)}, false},
		"far ahead":      {[]string{message(0, 1<<24)}, false},
		"one too many":   {[]string{message(0, 0), message(0, 1), message(0, 2)}, false},
		"unknown source": {[]string{message(2, 0)}, false},
		"cut short":      {[]string{message(0, 0)[:3]}, false},
		"torn":           {[]string{message(0, 0)[:32] + message(0, 1)[32:]}, false},
	} {
		v := newVerifier(2, 2, smallSize)
		for i, m := range c.messages {
			last := i == len(c.messages)-1
			if done, err := v.take(readHeader(m)); done != (last && c.sound) || (err != nil) != (last && !c.sound) {
				t.Errorf("%s, message %d: done %v, error %v", name, i, done, err)
			}
		}
	}
}

func TestTargets(t *testing.T) {
	res := result{Trials: map[string][]figures{
		"a": {{"median": 1, "rate": 90}, {"median": 9, "rate": 10}, {"median": 2, "rate": 60}},
		"b": {{"median": 8, "rate": 20}},
		"c": {{"median": 20, "rate": 30}},
	}}
	for _, c := range []struct {
		target target
		value  string
		want   verdict
	}{
		{lead("less is better", medianTime, "a", []string{"b", "c"}, 5, 0), "4.00", missed},
		{lead("more is better", messageRate, "a", []string{"b", "c"}, 2, 0), "2.00", met},
		{lead("absent rival", messageRate, "a", []string{"b", "d"}, 1, 0), "–", notMeasured},
		{within("best rival", medianTime, "c", []string{"a", "b"}, 3, 0), "10.0", missed},
		{ceiling("worst trial", medianTime, "a", 9), "9.00", met},
	} {
		v := c.target.value(res)
		if got := c.target.judge(v, c.target.must); number(v) != c.value || got != c.want {
			t.Errorf("%s: %s and %s, want %s and %s", c.target.label, number(v), got, c.value, c.want)
		}
	}
}

func TestReportsGatherSeparateRuns(t *testing.T) {
	dir := t.TempDir()
	table, picture := filepath.Join(dir, "table.md"), filepath.Join(dir, "chart.svg")
	for _, name := range []string{"one-to-one", "round-trip"} {
		var out bytes.Buffer
		status := run(t.Context(), []string{
			"-rows", "^" + name + "$", "-contenders", "^(rlite|nats)$", "-rounds", "2", "-time", "1us", "-cpuprofile", dir,
			"-results", filepath.Join(dir, "results.json"), "-markdown", table, "-svg", picture,
		}, &out, &out)
		if status != 0 || !strings.Contains(out.String(), "Musts:") {
			t.Fatalf("status %d:\n%s", status, &out)
		}
	}
	for _, path := range []string{table, picture} {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		for _, want := range []string{"Round trip, busy", "One publisher to one subscriber", "nats"} {
			if !bytes.Contains(text, []byte(want)) {
				t.Errorf("%s lacks %q", path, want)
			}
		}
		if err := xml.Unmarshal(text, new(struct{})); path == picture && err != nil {
			t.Errorf("the chart is not XML: %v", err)
		}
	}
	if profiles, _ := filepath.Glob(filepath.Join(dir, "*.prof")); len(profiles) != 4 {
		t.Errorf("profiles %v, want one for each of the four rlite parties", profiles)
	}
}

func TestWrongUsage(t *testing.T) {
	for _, args := range []string{"-rows (", "-rows no-such-row", "-contenders nobody", "-rounds 0", "-time -1s", "extra"} {
		var out bytes.Buffer
		if status := run(t.Context(), strings.Fields(args), &out, &out); status != 2 || out.Len() == 0 {
			t.Errorf("%s: status %d and output %q, want 2 and a reason", args, status, &out)
		}
	}
}
