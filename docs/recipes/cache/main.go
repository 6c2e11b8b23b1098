// Cache keeps values in memory, and forgets one when any process changes it. The values themselves
// are files in the folder "values", which stands for your database. It reads commands from its input:
//
//	get KEY
//	set KEY VALUE
package main

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// maxAge bounds how long a value is stale if its writer died between the write and the publish.
const maxAge = 10 * time.Minute

type cache struct {
	db     *rlite.DB
	source *os.Root

	mu      sync.Mutex // guards entries; get holds it while loading, so that no invalidation is overtaken
	entries map[string]entry
}

type entry struct {
	value  string
	loaded time.Time
}

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	if err := os.MkdirAll("values", 0o755); err != nil {
		return err
	}
	source, err := os.OpenRoot("values")
	if err != nil {
		return err
	}
	defer source.Close()
	db, err := rlite.Open("rlite.db")
	if err != nil {
		return err
	}
	defer db.Close()

	// Subscribe before the first load, so that no change falls in between.
	sub, err := db.NewSubscriber(ctx, pubsub.WithOverflow(pubsub.DropOldest), pubsub.WithInboxLimit(1<<20))
	if err != nil {
		return err
	}
	if err := sub.Subscribe(ctx, "changed"); err != nil {
		return err
	}
	c := &cache{db: db, source: source, entries: map[string]entry{}}
	done := make(chan error, 2)
	go func() { done <- c.invalidate(ctx, sub) }()
	go func() { done <- c.answer(ctx) }()
	return <-done
}

// invalidate forgets each key that changes. Once it has failed, the cache cannot be trusted.
func (c *cache) invalidate(ctx context.Context, sub *pubsub.Subscriber) error {
	for {
		msg, err := sub.Receive(ctx)
		if err != nil && !errors.Is(err, pubsub.ErrDropped) {
			return err
		}
		c.mu.Lock()
		if err != nil {
			clear(c.entries) // messages were lost, so any key may have changed
		} else {
			delete(c.entries, string(msg.Payload))
		}
		c.mu.Unlock()
	}
}

func (c *cache) get(key string) (value string, cached bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e, ok := c.entries[key]; ok && time.Since(e.loaded) < maxAge {
		return e.value, true, nil
	}
	data, err := c.source.ReadFile(key)
	if err != nil {
		return "", false, err
	}
	c.entries[key] = entry{string(data), time.Now()}
	return string(data), false, nil
}

// set writes first and publishes second, so that whoever hears of the change loads the new value.
func (c *cache) set(ctx context.Context, key, value string) error {
	temporary := "." + rand.Text()
	if err := c.source.WriteFile(temporary, []byte(value), 0o644); err != nil {
		return err
	}
	if err := c.source.Rename(temporary, key); err != nil {
		return errors.Join(err, c.source.Remove(temporary))
	}
	c.mu.Lock()
	delete(c.entries, key) // this process sees its own write at once
	c.mu.Unlock()
	_, err := c.db.Publish(ctx, "changed", []byte(key))
	return err
}

// answer runs commands until the input ends.
func (c *cache) answer(ctx context.Context) error {
	lines := bufio.NewScanner(os.Stdin)
	for lines.Scan() {
		switch words := strings.Fields(lines.Text()); {
		case len(words) == 2 && words[0] == "get":
			if value, cached, err := c.get(words[1]); err != nil {
				fmt.Println(err)
			} else {
				fmt.Printf("%s (cached: %t)\n", value, cached)
			}
		case len(words) == 3 && words[0] == "set":
			if err := c.set(ctx, words[1], words[2]); err != nil {
				fmt.Println(err)
			} else {
				fmt.Println("ok")
			}
		default:
			fmt.Println("usage: get KEY | set KEY VALUE")
		}
	}
	return lines.Err()
}
