// Package metrics turns an [rlite.Info] into metrics that follow Prometheus's conventions, and
// writes them in its text format. It needs no client library.
//
// The command "rlite web" serves these metrics, and the module rlite/prometheus offers them as a
// Collector.
package metrics

import (
	"time"

	"github.com/rlitego/rlite-go/rlite"
)

// A Type says how a metric's value moves.
type Type string

const (
	// Gauge is a value that goes up and down.
	Gauge Type = "gauge"
	// Counter is a value that only rises, until it starts again from zero.
	Counter Type = "counter"
)

// A Family is a metric and its series.
type Family struct {
	Name   string
	Help   string
	Type   Type
	Labels []string // their names
	Series []Series
}

// A Series is one value of a metric.
type Series struct {
	Labels []string // the values for the family's Labels
	Value  float64
}

// DefaultMaxNames is the usual limit for [From].
const DefaultMaxNames = 200

// Others is the label value of the series that stands for all names past the limit.
const Others = "(others)"

// From returns the metrics for info, with ages as of now. A nil info stands for a database that
// could not be read, and gives rlite_up the value 0.
//
// It always returns the same families in the same order, and those that do not apply have no
// series. In each family the first maxNames names, in sorted order, have a series of their own.
// The rest share the series [Others], which has the sum of their values or the greatest of
// their ages.
func From(info *rlite.Info, now time.Time, maxNames int) []Family {
	b := &builder{now: now, maxNames: max(maxNames, 0)}
	up := info != nil
	b.single(true, Gauge, "up", "1 if the database could be read, and otherwise 0.", flag(up))
	if !up {
		info = new(rlite.Info)
	}
	b.file(info)
	b.pubSub(info, up)
	b.durables(info.PubSub.Durables)
	b.logs(info.PubSub.Logs)
	b.queues(info.Queues)
	b.priorityQueues(info.PriorityQueues)
	b.endpoints(info.Calls.Endpoints)
	b.workers(info.Calls.Workers)
	b.locks(info.Locks)
	return b.families
}
