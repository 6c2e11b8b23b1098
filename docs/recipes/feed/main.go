// Feed streams the channel "news" to browsers as server-sent events. A browser that reconnects
// gets what it missed, even if this server was down meanwhile.
//
//	feed HOST:PORT
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// EventSource reconnects by itself, and sends the last id that it saw as Last-Event-ID.
const page = `<!doctype html><title>News</title><pre id="news"></pre><script>
const events = new EventSource("/events"), news = document.getElementById("news");
events.onmessage = event => news.append(JSON.parse(event.data), "\n");
events.addEventListener("gap", () => news.append("(some news is missing)\n"));
</script>`

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: feed HOST:PORT")
	}
	if err := run(os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

func run(address string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	db, err := rlite.Open("rlite.db")
	if err != nil {
		return err
	}
	defer db.Close()

	news := db.Log("news")
	err = news.Create(ctx, pubsub.LogConfig{Channels: []string{"news"}, MaxEntries: 1000})
	if err != nil && !errors.Is(err, pubsub.ErrExists) {
		return err
	}

	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, page) })
	mux.HandleFunc("GET /events", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		w.Header().Set("Cache-Control", "no-store")
		err := stream(r.Context(), w, news, startAfter(r.Header.Get("Last-Event-ID")))
		if errors.Is(err, pubsub.ErrRewound) { // the log was made anew or restored, so the id means nothing
			if err = sendGap(w); err == nil {
				err = stream(r.Context(), w, news, pubsub.FromStart)
			}
		}
		if r.Context().Err() == nil && ctx.Err() == nil {
			log.Print(err)
		}
	})
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	fmt.Printf("http://%s\n", listener.Addr())
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	context.AfterFunc(ctx, func() { server.Close() })
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// startAfter returns the place after an event's id. A browser without a valid id gets the whole log.
func startAfter(id string) pubsub.Start {
	var seq uint64
	var published int64
	if _, err := fmt.Sscanf(id, "%d-%d", &seq, &published); err != nil {
		return pubsub.FromStart
	}
	return pubsub.AfterEntry(seq, time.Unix(0, published))
}

// stream sends entries until the browser goes away or the log fails.
func stream(ctx context.Context, w http.ResponseWriter, news *pubsub.Log, start pubsub.Start) error {
	flush := http.NewResponseController(w).Flush
	if err := flush(); err != nil {
		return err
	}
	for entry, err := range news.Follow(ctx, start) {
		if errors.Is(err, pubsub.ErrDropped) { // the browser was away for more than 1,000 entries
			err = sendGap(w)
		} else if err == nil {
			err = sendEntry(w, entry)
		}
		if err == nil && entry.Remaining == 0 {
			err = flush()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func sendEntry(w io.Writer, entry pubsub.Entry) error {
	text, err := json.Marshal(string(entry.Payload)) // so that a line break cannot end the event
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(w, "id: %d-%d\ndata: %s\n\n", entry.Seq, entry.Time.UnixNano(), text)
	return err
}

func sendGap(w io.Writer) error {
	_, err := io.WriteString(w, "event: gap\ndata:\n\n")
	return err
}
