package pattern

import (
	"encoding/hex"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// A recording holds the answers of a real redis-server. It is written by
// internal/peers/cmd/recordpatterns.
type recording struct {
	channels, patterns []string
	bits               [][]byte // for each pattern, a bit a channel
}

func (r *recording) matches(pattern, channel int) bool {
	return r.bits[pattern][channel/8]>>(channel%8)&1 == 1
}

func readRecording(t *testing.T) *recording {
	t.Helper()
	data, err := os.ReadFile("../../testdata/patterns.txt")
	if err != nil {
		t.Fatal(err)
	}
	var r recording
	for line := range strings.Lines(string(data)) {
		if line[0] == '#' {
			continue
		}
		fields := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		name, err := strconv.Unquote(fields[0])
		if err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		if len(fields) == 1 {
			r.channels = append(r.channels, name)
			continue
		}
		bits := make([]byte, (len(r.channels)+7)/8)
		if _, err := hex.Decode(bits, []byte(fields[1])); err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		r.patterns, r.bits = append(r.patterns, name), append(r.bits, bits)
	}
	if len(r.patterns) < 1000 || len(r.channels) < 100 {
		t.Fatalf("the recording has only %d patterns and %d channels", len(r.patterns), len(r.channels))
	}
	return &r
}

func TestMatchAgreesWithRedis(t *testing.T) {
	r := readRecording(t)
	for i, source := range r.patterns {
		p := Compile(source)
		for j, channel := range r.channels {
			if got := p.Match(channel); got != r.matches(i, j) {
				t.Fatalf("%q on %q: got %v, Redis says %v", source, channel, got, !got)
			}
		}
	}
}

// Padding the ends of pattern and channel alike keeps Redis's answer, and makes
// the last piece wide enough to be matched without backtracking.
func TestWidePiecesAgreeWithRedis(t *testing.T) {
	r := readRecording(t)
	pad, tried := strings.Repeat("\x02", maxWholeWidth+1), 0
	for i, source := range r.patterns {
		p := Compile(source + pad)
		if !strings.HasSuffix(p.suffix, pad) || strings.HasSuffix(source, `\`) || len(source) > maxStars {
			continue // the padding fell into a class or an escape, or added a level
		}
		for j, channel := range r.channels {
			if got := p.Match(channel + pad); channel != "" && got != r.matches(i, j) {
				t.Fatalf("padded %q on %q: got %v, Redis says %v", source, channel, got, !got)
			}
		}
		if p.pieces != nil {
			tried++
		}
	}
	if tried < 300 {
		t.Errorf("only %d patterns were matched piece by piece", tried)
	}
}

func TestSetAgreesWithRedis(t *testing.T) {
	r := readRecording(t)
	dropped := []string{"**dropped**", "*****"}
	set := NewSet(slices.Concat(dropped, r.patterns[:500]))
	for _, source := range slices.Concat(dropped, r.patterns[:400]) {
		set.Remove(source)
	}
	for _, source := range slices.Concat(r.patterns, r.patterns[:50]) {
		set.Add(source)
	}
	for j, channel := range r.channels {
		var want []string
		for i, source := range r.patterns {
			if r.matches(i, j) {
				want = append(want, source)
			}
		}
		slices.Sort(want)
		if got := set.Match(channel); !slices.Equal(got, want) {
			t.Fatalf("channel %q:\n got %q\nwant %q", channel, got, want)
		}
	}
}

var hostile = []struct {
	name, pattern string
	want          bool
}{
	{"only stars", strings.Repeat("*", 16<<10), true},
	{"many stars", strings.Repeat("a*", 999) + "[b]", false},
	{"many stars that match", strings.Repeat("*a", 1000), true},
	{"too many stars", strings.Repeat("*a", 8<<10), false},
	{"narrow piece", "*" + strings.Repeat("?", maxWholeWidth-1) + "b*", false},
	{"wide last piece", "*" + strings.Repeat("a?", 4<<10) + "[b]", false},
	{"wide middle piece", "*" + strings.Repeat("?", 16<<10-200) + "b*", false},
	{"large classes", strings.Repeat("[\x01-\x7f]", 3<<10) + "*", true},
	{"unclosed classes", strings.Repeat("[", 16<<10), false},
	{"braces", strings.Repeat("{a,", 5<<10), false},
}

func TestHostilePatternsStaySmall(t *testing.T) {
	channel := strings.Repeat("a", 16<<10)
	for _, c := range hostile {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		got := Compile(c.pattern).Match(channel)
		runtime.ReadMemStats(&after)
		if got != c.want {
			t.Errorf("%s: got %v, want %v", c.name, got, c.want)
		}
		if mib := (after.TotalAlloc - before.TotalAlloc) >> 20; mib > 48 {
			t.Errorf("%s: allocated %d MiB", c.name, mib)
		}
	}
}

// FuzzCompile checks that glob accepts every translation, and that a channel
// matches the pattern that quotes it.
func FuzzCompile(f *testing.F) {
	f.Add(`[\-!]*[^\]]{a,b}\`, "-x{a,b}\\")
	f.Fuzz(func(t *testing.T, source, channel string) {
		if p := Compile(source); !p.never {
			p.matchRunes(toRunes(channel))
		}
		var quoted []byte
		for _, b := range []byte(channel) {
			quoted = append(quoted, '\\', b)
		}
		if !Compile(string(quoted)).Match(channel) {
			t.Errorf("%q does not match %q", quoted, channel)
		}
	})
}

func BenchmarkSetMatch(b *testing.B) {
	for _, shape := range []string{"user.%d.*", "*.event.%d", "*.%d.*"} {
		b.Run(shape, func(b *testing.B) {
			patterns := make([]string, 10_000)
			for i := range patterns {
				patterns[i] = fmt.Sprintf(shape, i)
			}
			set := NewSet(patterns)
			for b.Loop() {
				set.Match("user.nobody.event.login")
			}
		})
	}
}

func BenchmarkHostile(b *testing.B) {
	channel := strings.Repeat("a", 16<<10)
	run := func(name, source string) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				Compile(source).Match(channel)
			}
		})
	}
	for _, c := range hostile {
		run(c.name, c.pattern)
	}
	run("slowest", "*"+strings.Repeat("?", 8<<10)+"b*")
}

func TestMatchTriesOnlyWhatWasAdded(t *testing.T) {
	hostile := "*" + strings.Repeat("a?", 200) + "*"
	set, m := NewSet([]string{hostile, "b*"}), Match{Channel: strings.Repeat("a", 1000)}
	if m.Prepare(set); m.Quick() {
		t.Error("a long pattern and a long channel count as quick")
	}
	set.Add("a*")
	m.Run()
	if m.Prepare(set); !m.Quick() {
		t.Error("the long pattern is to be tried again")
	}
	if m.Run(); !slices.Equal(m.Patterns, []string{hostile, "a*"}) {
		t.Errorf("got %.20q", m.Patterns)
	}
}
