package pubsub

import "time"

// Info describes the living subscribers, the durable subscriptions and the logs of a database.
type Info struct {
	// Published counts messages since the database was last closed by everyone.
	Published   uint64           `json:"published"`
	Channels    []Topic          `json:"channels"`    // sorted by name
	Patterns    []Topic          `json:"patterns"`    // sorted by name
	Subscribers []SubscriberInfo `json:"subscribers"` // oldest first
	Durables    []DurableInfo    `json:"durables"`    // sorted by name
	Logs        []LogInfo        `json:"logs"`        // sorted by name

	Scheduled int64     `json:"scheduled"`         // messages that are not yet due
	NextDue   time.Time `json:"next_due,omitzero"` // when the first of them is due
	DedupIDs  int64     `json:"dedup_ids"`         // that are still remembered
}

// A Topic is a channel or a pattern that has subscribers.
type Topic struct {
	Name        string `json:"name"`
	Subscribers int    `json:"subscribers"`
}

// SubscriberInfo describes one subscriber.
type SubscriberInfo struct {
	ID           string    `json:"id"`
	Name         string    `json:"name"`
	PID          int       `json:"pid"`     // in its own PID namespace
	Process      string    `json:"process"` // the name of its program
	Since        time.Time `json:"since"`
	Channels     []string  `json:"channels"`
	Patterns     []string  `json:"patterns"`
	Backlog      int64     `json:"backlog"` // unread messages
	BacklogBytes int64     `json:"backlog_bytes"`
	Received     uint64    `json:"received"` // messages read or dropped
	CutOff       bool      `json:"cut_off"`
}
