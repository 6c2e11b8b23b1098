package report

import (
	"fmt"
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
	wantLines(t, Overview(at(100, 10), start, false, nil).Lines(0),
		"published 100", `01234567 w\x1b[7] 1h00m 2 (1.5 KiB) 10 a, b*`)
	first := Overview(at(100, 10), start, true, nil)
	wantLines(t, first.Lines(0), "published 100, - per second")
	second := Overview(at(600, 13), start.Add(2*time.Second), true, first)
	wantLines(t, second.Lines(0), "published 600, 250 per second", `01234567 w\x1b[7] 1h00m 2 (1.5 KiB) 13 1.5 a, b*`)
	wantLines(t, Overview(at(5, 13), start.Add(3*time.Second), true, second).Lines(0), "published 5, - per second")
}

func TestReportFitsEveryTableOnTheScreen(t *testing.T) {
	var info rlite.Info
	for i := range 100 {
		info.PubSub.Channels = append(info.PubSub.Channels, pubsub.Topic{Name: fmt.Sprint("c", i), Subscribers: 1})
	}
	info.PubSub.Patterns = []pubsub.Topic{{Name: strings.Repeat("p", 1000), Subscribers: 2}}
	p := Overview(&info, time.Now(), true, nil)
	page := p.Lines(len(p.facts) + 10)
	wantLines(t, page, "c3 1", "… and 96 more", strings.Repeat("p", maxCell-1)+"… 2")
	for height := 1; height < 30; height++ {
		if got := len(p.Lines(height)); got != height {
			t.Errorf("%d lines on a screen of %d", got, height)
		}
	}
}
