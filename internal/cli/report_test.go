package cli

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// wantLines checks that page has each line, however its columns are padded.
func wantLines(t *testing.T, page []string, want ...string) {
	t.Helper()
	have := map[string]bool{}
	for _, line := range page {
		have[strings.Join(strings.Fields(line), " ")] = true
	}
	for _, line := range want {
		if !have[line] {
			t.Errorf("no line %q in\n%s", line, strings.Join(page, "\n"))
		}
	}
}

func TestReportRates(t *testing.T) {
	start := time.Now()
	at := func(published, received uint64) *rlite.Info {
		return &rlite.Info{PubSub: pubsub.Info{Published: published, Subscribers: []pubsub.SubscriberInfo{{
			ID: "0123456789", Process: "w\x1b", PID: 7, Since: start.Add(-time.Hour),
			Channels: []string{"a"}, Patterns: []string{"b*"}, Backlog: 2, BacklogBytes: 1536, Received: received,
		}}}}
	}
	wantLines(t, newReport(at(100, 10), start, false, nil).lines(0),
		"published 100", `01234567 w\x1b[7] 1h00m 2 (1.5 KiB) 10 a, b*`)
	first := newReport(at(100, 10), start, true, nil)
	wantLines(t, first.lines(0), "published 100, - per second")
	second := newReport(at(600, 13), start.Add(2*time.Second), true, first)
	wantLines(t, second.lines(0), "published 600, 250 per second", `01234567 w\x1b[7] 1h00m 2 (1.5 KiB) 13 1.5 a, b*`)
	wantLines(t, newReport(at(5, 13), start.Add(3*time.Second), true, second).lines(0), "published 5, - per second")
}

func TestReportFitsEveryTableOnTheScreen(t *testing.T) {
	var info rlite.Info
	for i := range 100 {
		info.PubSub.Channels = append(info.PubSub.Channels, pubsub.Topic{Name: fmt.Sprint("c", i), Subscribers: 1})
	}
	info.PubSub.Patterns = []pubsub.Topic{{Name: strings.Repeat("p", 1000), Subscribers: 2}}
	r := newReport(&info, time.Now(), true, nil)
	page := r.lines(len(r.facts) + 10)
	wantLines(t, page, "c3 1", "… and 96 more", strings.Repeat("p", maxCell-1)+"… 2")
	for height := 1; height < 30; height++ {
		if got := len(r.lines(height)); got != height {
			t.Errorf("%d lines on a screen of %d", got, height)
		}
	}
}

func TestColumnsCountWideAndCombiningCharacters(t *testing.T) {
	got := align([][]string{{"日本", "1"}, {"e\u0301", "2"}, {shorten("日本語", 4), "3"}, {shorten("abcd", 4), "4"}})
	if want := "日本  1|e\u0301     2|日…   3|abcd  4"; strings.Join(got, "|") != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestProgressIsDrawnAndErased(t *testing.T) {
	r, w := io.Pipe()
	errDone, seen := errors.New("done"), make(chan struct{})
	go func() {
		w.CloseWithError(showProgress(w, "copying", time.Millisecond, func(progress rlite.Progress) error {
			progress(0, 0)
			progress(1<<40, 2<<40)
			<-seen
			return errDone
		}))
	}()
	for buf := make([]byte, 100); ; {
		n, _ := r.Read(buf)
		if string(buf[:n]) == "\rcopying [###############               ]  50%" {
			break
		}
	}
	close(seen)
	if rest, err := io.ReadAll(r); !errors.Is(err, errDone) || !strings.HasSuffix(string(rest), "\r"+eraseLine) {
		t.Errorf("ended with %q, %v", rest, err)
	}
}
