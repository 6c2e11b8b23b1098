// Package web serves the status page and the metrics of one database.
//
// A sampler reads the database at a bounded rate, and all requests share its samples. A sample has
// a table for each system (tables.go), whose rows carry their recent history and their problems. The
// page in assets/ polls for part of a sample as JSON (status.go), and shows all that it gets as
// text.
package web

import (
	"context"
	"embed"
	"encoding/json"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/metrics"
)

//go:embed assets
var assets embed.FS

// A Source calls use with the open database, and returns its error. It is called concurrently.
type Source func(use func(*rlite.DB) error) error

// Config holds the settings of a server.
type Config struct {
	Password     string        // if not empty, every request must give it
	Hosts        []string      // the names under which the server may be reached, besides loopback
	AllowChanges bool          // dead letters may be retried and deleted
	StuckAfter   time.Duration // how long work may stand still before that is a problem
	MaxNames     int           // see [metrics.From]
	Log          *slog.Logger
}

const (
	requestTimeout = 30 * time.Second
	// scrapeTimeout is less than Prometheus's default, so that a scrape of a database that does not
	// answer still yields rlite_up.
	scrapeTimeout   = 8 * time.Second
	shutdownTimeout = time.Second
	maxBrowsing     = 2 // requests that read messages at once
)

type server struct {
	Config
	source   Source
	sampler  *sampler
	browsing chan struct{} // a semaphore
}

// Serve answers HTTP requests on ln until ctx ends, and closes ln.
func Serve(ctx context.Context, ln net.Listener, source Source, config Config) error {
	s := &server{Config: config, source: source, sampler: newSampler(source, config.StuckAfter), browsing: make(chan struct{}, maxBrowsing)}
	ctx, cancel := context.WithCancel(ctx)
	h := &http.Server{
		Handler:     s.guard(s.routes()),
		BaseContext: func(net.Listener) context.Context { return ctx },
		ReadTimeout: requestTimeout, WriteTimeout: 2 * requestTimeout, IdleTimeout: 2 * time.Minute,
		MaxHeaderBytes: 128 << 10, // a URL can hold the longest name
		ErrorLog:       slog.NewLogLogger(config.Log.Handler(), slog.LevelWarn),
	}
	var background sync.WaitGroup
	defer background.Wait()
	defer cancel()
	background.Go(func() { s.sampler.run(ctx) })
	background.Go(func() {
		<-ctx.Done()
		grace, cancel := context.WithTimeout(context.Background(), shutdownTimeout)
		defer cancel()
		if h.Shutdown(grace) != nil {
			_ = h.Close()
		}
	})
	if err := h.Serve(ln); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

func (s *server) routes() http.Handler {
	mux := http.NewServeMux()
	for path, file := range map[string]string{"{$}": "index.html", "app.js": "app.js", "app.css": "app.css", "icon.svg": "icon.svg"} {
		mux.HandleFunc("GET /"+path, func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, assets, "assets/"+file) })
	}
	mux.HandleFunc("GET /metrics", s.metrics)
	mux.Handle("GET /api/status", api(s.status))
	mux.Handle("GET /api/log", api(s.logEntries))
	mux.Handle("GET /api/parked", api(s.parked))
	mux.Handle("POST /api/parked", api(s.changeParked))
	return mux
}

func (s *server) metrics(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), scrapeTimeout)
	defer cancel()
	var info *rlite.Info
	if latest, err := s.sampler.get(ctx, 0); err == nil {
		info = &latest.info
	}
	w.Header().Set("Content-Type", metrics.ContentType)
	_ = metrics.Write(w, metrics.From(info, time.Now(), s.MaxNames)) // it fails only if the client has gone
}

// A refusal is an error in a request, with its HTTP status.
type refusal struct {
	status int
	reason string
}

func (r refusal) Error() string { return r.reason }

// api returns a handler that sends what answer returns as JSON, or its error as text.
func api[T any](answer func(context.Context, *http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
		defer cancel()
		value, err := answer(ctx, r)
		switch refused, ok := errors.AsType[refusal](err); {
		case ok:
			http.Error(w, refused.reason, refused.status)
		case errors.Is(err, rlite.ErrNotFound):
			http.Error(w, err.Error(), http.StatusNotFound)
		case err != nil:
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		default:
			w.Header().Set("Content-Type", "application/json")
			_ = json.NewEncoder(w).Encode(value) // it fails only if the client has gone
		}
	}
}
