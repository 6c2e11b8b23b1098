// Package prometheus offers the metrics of an rlite database as a Prometheus Collector. They are
// those that "rlite web" serves.
//
// The metrics describe the whole database, so one process that reports them is enough.
package prometheus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/metrics"
)

// DefaultTimeout is the default for [WithTimeout].
const DefaultTimeout = 8 * time.Second

// A Collector reads a database at each scrape. It is safe for concurrent use. To register several,
// give each a label with [prometheus.WrapRegistererWith].
type Collector struct {
	db       *rlite.DB
	maxNames int
	timeout  time.Duration
	logger   *slog.Logger
	descs    []*prometheus.Desc // in the order of [metrics.From]
}

// An Option configures a [Collector].
type Option struct{ apply func(*Collector) }

// WithMaxNames sets how many names of one kind get series of their own. The rest share one. The
// default is [metrics.DefaultMaxNames].
func WithMaxNames(n int) Option { return Option{func(c *Collector) { c.maxNames = n }} }

// WithTimeout sets how long a scrape waits for the database. The default is [DefaultTimeout].
func WithTimeout(d time.Duration) Option { return Option{func(c *Collector) { c.timeout = d }} }

// WithLogger sets where the Collector says why it could not read the database. The default is
// [slog.Default].
func WithLogger(logger *slog.Logger) Option { return Option{func(c *Collector) { c.logger = logger }} }

// NewCollector returns a Collector for db, which may be a file or on Redis.
func NewCollector(db *rlite.DB, options ...Option) (*Collector, error) {
	c := &Collector{db: db, maxNames: metrics.DefaultMaxNames, timeout: DefaultTimeout}
	for _, option := range options {
		if option.apply != nil {
			option.apply(c)
		}
	}
	c.logger = cmp.Or(c.logger, slog.Default())
	switch {
	case db == nil:
		return nil, errors.New("the database is nil")
	case c.maxNames < 0:
		return nil, fmt.Errorf("the limit on names must not be negative, and is %d", c.maxNames)
	case c.timeout <= 0:
		return nil, fmt.Errorf("the timeout must be positive, and is %v", c.timeout)
	}
	for _, f := range metrics.From(nil, time.Time{}, 0) {
		c.descs = append(c.descs, prometheus.NewDesc(f.Name, f.Help, f.Labels, nil))
	}
	return c, nil
}

// Describe implements [prometheus.Collector].
func (c *Collector) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range c.descs {
		descs <- desc
	}
}

// Collect implements [prometheus.Collector]. If it cannot read the database it sends only rlite_up,
// with the value 0, so that the application's other metrics are still scraped.
func (c *Collector) Collect(out chan<- prometheus.Metric) {
	for i, f := range metrics.From(c.read(), time.Now(), c.maxNames) {
		kind := prometheus.GaugeValue
		if f.Type == metrics.Counter {
			kind = prometheus.CounterValue
		}
		for _, s := range f.Series {
			out <- prometheus.MustNewConstMetric(c.descs[i], kind, s.Value, s.Labels...)
		}
	}
}

// read returns nil if it fails.
func (c *Collector) read() *rlite.Info {
	ctx, cancel := context.WithTimeout(context.Background(), c.timeout)
	defer cancel()
	info, err := c.db.Info(ctx)
	if err != nil {
		c.logger.Warn("cannot read the database for its metrics", "database", c.db.Path(), "error", err)
		return nil
	}
	return &info
}
