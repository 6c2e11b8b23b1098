// Package command runs Redis commands on a database, for callers in the same process
// ([Conn]) and for clients on a stream ([Service.ServeConn]).
//
// Both drive a session, which holds one connection's state, finds each command in the
// table in table.go, and writes its replies as RESP. The transport interface hides the
// difference between the two: a stream pushes messages to its client, while the caller
// of a Conn polls for them.
//
// Streams on sockets take turns on a loop (package loop), which gives their commands one
// order and lets their publishes share commits (group.go). All streams share a memory
// budget (budget.go).
package command

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// DB is what the commands need of a database.
type DB interface {
	Publish(ctx context.Context, channel string, payload []byte) (int, error)
	PublishBatch(ctx context.Context, batch []pubsub.Publication) ([]int, error)
	NewSubscriber(ctx context.Context, opts ...pubsub.SubscriberOption) (*pubsub.Subscriber, error)
	Channels(ctx context.Context, patterns ...string) ([]string, error)
	NumSub(ctx context.Context, channels ...string) ([]int, error)
	NumPat(ctx context.Context) (int, error)
	SPublish(ctx context.Context, channel string, payload []byte) (int, error)
	ShardChannels(ctx context.Context, patterns ...string) ([]string, error)
	ShardNumSub(ctx context.Context, channels ...string) ([]int, error)
}

// The defaults of Config.
const (
	DefaultMaxBulk     = store.DefaultMaxMessage
	DefaultMaxArgs     = 1 << 20
	DefaultMaxOutput   = 32 << 20
	DefaultAuthTimeout = 30 * time.Second
	DefaultStall       = 10 * time.Second
)

const (
	// maxPreAuthBytes is how much a client may send before it authenticates.
	maxPreAuthBytes = 64 << 10
	// requestSlack is how far a request, or all that MULTI has queued, may go
	// past MaxBulk.
	requestSlack = 64 << 20
	// maxSubscribeNames is how many channels or patterns one command may subscribe to. Other
	// clients' commands wait while it runs.
	maxSubscribeNames = 100_000
)

// Config holds a Service's password and limits. A zero field takes its default.
type Config struct {
	Password    string        // none if empty
	MaxBulk     int           // bytes in one argument
	MaxArgs     int           // arguments in one command
	MaxOutput   int           // bytes that a client may leave unread before its commands wait
	AuthTimeout time.Duration // how long a client may stay unauthenticated
	Stall       time.Duration // how long to wait for a client to read any of its replies
	MaxMemory   int           // bytes that all connections may hold together; no limit if zero
	Log         *slog.Logger  // for failed logins and waits for memory; none if nil
}

// A Service is a group of connections that share a database and a password,
// and see each other in CLIENT LIST.
type Service struct {
	db           DB
	config       Config
	started      time.Time
	commands     atomic.Int64 // processed
	budget       *budget
	failedLogins *limitedLog

	commits   atomic.Uint64 // counts the commits of publishes
	followers atomic.Int32  // subscribers whose messages the loop is pushing

	groupMu    sync.Mutex // guards the open group, changing group, and spareBatch
	group      atomic.Pointer[commitGroup]
	spareBatch []pubsub.Publication

	mu       sync.Mutex // guards the fields below
	sessions map[int64]*session
	lastID   int64
}

// NewService returns a Service on db.
func NewService(db DB, config Config) *Service {
	config.MaxBulk = cmp.Or(config.MaxBulk, DefaultMaxBulk)
	config.MaxArgs = cmp.Or(config.MaxArgs, DefaultMaxArgs)
	config.MaxOutput = cmp.Or(config.MaxOutput, DefaultMaxOutput)
	config.AuthTimeout = cmp.Or(config.AuthTimeout, DefaultAuthTimeout)
	config.Stall = cmp.Or(config.Stall, DefaultStall)
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	return &Service{
		db: db, config: config, started: time.Now(), sessions: map[int64]*session{},
		budget: newBudget(config), failedLogins: &limitedLog{log: config.Log},
	}
}

// Ordered tells package server to put the service's sockets on its loop.
func (*Service) Ordered() {}

// Refusal returns the reply that Redis sends to a client past its connection limit.
func (*Service) Refusal() string { return "-ERR max number of clients reached\r\n" }

func (sv *Service) maxRequest() int { return sv.config.MaxBulk + requestSlack }

// checkCredentials reports whether a login is valid. It compares the password in
// constant time.
func (sv *Service) checkCredentials(user string, password []byte) bool {
	got, want := sha256.Sum256(password), sha256.Sum256([]byte(sv.config.Password))
	matches := subtle.ConstantTimeCompare(got[:], want[:]) == 1
	return user == defaultUser && (matches || sv.config.Password == "")
}

func (sv *Service) register(s *session) {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	sv.lastID++
	s.id = sv.lastID
	s.updateSnapshot("NULL")
	sv.sessions[s.id] = s
}

func (sv *Service) unregister(s *session) {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	delete(sv.sessions, s.id)
}

func (sv *Service) hasClient(id int64) bool {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	return sv.sessions[id] != nil
}

// clients describes every connection, oldest first.
func (sv *Service) clients() []client {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	clients := make([]client, 0, len(sv.sessions))
	for _, id := range slices.Sorted(maps.Keys(sv.sessions)) {
		clients = append(clients, sv.sessions[id].describe())
	}
	return clients
}

// accepted returns how many connections there have been.
func (sv *Service) accepted() int64 {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	return sv.lastID
}
