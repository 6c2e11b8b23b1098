package command_test

import (
	"fmt"
	"io"
	"log/slog"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rlitego/rlite-go/internal/wire/command"
)

// memoryInUse returns what the server has counted against its budget.
func (c *client) memoryInUse() int {
	c.t.Helper()
	c.do("info memory")
	n, err := strconv.Atoi(regexp.MustCompile(`mem_clients_normal:(\d+)`).FindStringSubmatch(c.next())[1])
	must(c.t, err)
	return n
}

func TestSubscribersShareALargeMessage(t *testing.T) {
	db := open(t)
	f := serve(t, db, command.Config{MaxMemory: 2 << 20, Stall: testTimeout})
	payload, subs := strings.Repeat("x", 1<<20), make([]*client, 10)
	for i := range subs {
		subs[i] = f.pipe()
		subs[i].do("subscribe a", "subscribe a 1")
	}
	// Only one of the two fits, so the second waits until all have read the first.
	for _, mark := range []string{"1", "2"} {
		_, err := db.Publish(t.Context(), "a", []byte(payload+mark))
		must(t, err)
	}
	for _, sub := range subs {
		_, err := sub.in.Peek(100)
		must(t, err)
	}
	if n := f.dial().memoryInUse(); n < len(payload) || n > len(payload)+64<<10 {
		t.Errorf("%d subscribers of %d bytes hold %d", len(subs), len(payload), n)
	}
	for _, mark := range []string{"1", "2"} {
		for _, sub := range subs {
			sub.expect("message a " + payload + mark)
		}
	}
}

func TestLargeCommandsTakeTurns(t *testing.T) {
	f := serve(t, open(t), command.Config{MaxMemory: 3 << 20, Stall: testTimeout})
	large, clients := request("publish", "a", strings.Repeat("x", 1<<20)), make([]*client, 8)
	var writers sync.WaitGroup
	defer writers.Wait()
	for i := range clients {
		clients[i] = f.dial()
		writers.Go(func() { _, _ = io.WriteString(clients[i], large) }) // a failure shows in the reply
	}
	for _, c := range clients {
		c.expect("0")
		c.do("ping", "PONG")
	}
	if n := f.dial().memoryInUse(); n != 0 {
		t.Errorf("idle clients hold %d bytes", n)
	}
}

func TestAnUnfinishedCommandGivesWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		f := newFixture(t, nil, command.Config{MaxMemory: 4 << 20, Log: slog.New(slog.NewTextHandler(&log, nil))})
		unfinished := func(size int) *client {
			c := f.pipe()
			c.send(request("echo", strings.Repeat("x", size))[:size])
			return c
		}
		modest, greedy := unfinished(512<<10), unfinished(2<<20)
		late, text := f.pipe(), strings.Repeat("x", 1<<20)
		late.send(request("echo", text))
		late.expect(text)
		f.expectDropped("memory budget")
		_, err := io.Copy(io.Discard, greedy)
		must(t, err)
		modest.send(request("echo", strings.Repeat("x", 512<<10))[512<<10:])
		modest.expect("xxx...")
		if !strings.Contains(log.String(), "waits for memory") {
			t.Errorf("the log has %q", log.String())
		}
	})
}

func TestTheGreediestClientIsDropped(t *testing.T) {
	var names []string
	for i := range 100 {
		names = append(names, fmt.Sprintf("%010000d", i))
	}
	for name, requests := range map[string]string{
		"transaction":   "multi\r\n" + strings.Repeat(request("publish", "a", names[0]), 200),
		"subscriptions": request(append([]string{"subscribe"}, names[:60]...)...) + request(append([]string{"ssubscribe"}, names[:60]...)...),
		"one command":   request("echo", strings.Repeat("x", 2<<20)),
	} {
		t.Run(name, func(t *testing.T) {
			f := serve(t, open(t), command.Config{MaxMemory: 1 << 20, Stall: 50 * time.Millisecond})
			modest, greedy := f.dial(), f.dial()
			modest.do("multi;ping", "OK", "QUEUED")
			var writer sync.WaitGroup
			writer.Go(func() { _, _ = io.WriteString(greedy, requests) })
			_, _ = io.Copy(io.Discard, greedy) // it may be reset
			writer.Wait()
			f.expectDropped("memory budget")
			modest.do("exec", "PONG")
			if n := f.dial().memoryInUse(); n != 0 {
				t.Errorf("%d bytes are still counted", n)
			}
		})
	}
}

func TestTooManyNamesAreRefused(t *testing.T) {
	c := serve(t, open(t), command.Config{}).dial()
	c.send(request(append([]string{"subscribe"}, slices.Repeat([]string{"a"}, 100_001)...)...))
	c.do("pubsub numsub a", "ERR one 'subscribe' command may name at most 100000 channels or patterns", "a 0")
}

func TestFailedLoginsAreLoggedSparingly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		c := newFixture(t, nil, command.Config{Password: "secret", Log: slog.New(slog.NewTextHandler(&log, nil))}).pipe()
		for range 3 {
			c.do("auth guess", "WRONGPASS...")
		}
		time.Sleep(time.Second) // of the bubble's clock
		c.do("hello 3 auth guess guess;auth secret", "WRONGPASS...", "OK")
		text := log.String()
		if strings.Count(text, "authentication failed") != 2 || !strings.Contains(text, "suppressed=2") || strings.Contains(text, "guess") {
			t.Errorf("the log has:\n%s", text)
		}
	})
}
