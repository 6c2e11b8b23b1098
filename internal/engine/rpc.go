package engine

import (
	"context"
	"encoding/hex"
	"io"
	"log/slog"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
)

// An Outcome says what the payload of a response is.
type Outcome uint8

// The outcomes. Their values are stored in the database, and must not change.
const (
	Succeeded Outcome = iota
	Failed            // the payload is an error's text
	Panicked          // the payload is a panic's value
)

// An Envelope is a request or a response as an engine carries it.
type Envelope struct {
	Outcome Outcome
	Payload []byte
	Headers Headers
	Stream  string // the id of the body, or "" for none
	Size    int64  // of the body
}

// Calls carries requests and responses.
type Calls interface {
	Limits() store.Limits
	Logger() *slog.Logger

	// NewCall prepares a call, and sends nothing yet.
	NewCall(endpoint string, request Envelope, config CallConfig) Pending
	// AddWorker has Info list a worker until remove is called, or this handle closes or dies.
	AddWorker(ctx context.Context, endpoint string, concurrency int) (remove func(), err error)
	// Collect returns ErrNoRequest if there is none and wait is not set.
	Collect(ctx context.Context, endpoint string, wait bool) (Claim, Envelope, error)

	// CreateStream starts a body. The body lasts until RemoveStream, or until this handle
	// closes or dies.
	CreateStream(ctx context.Context, id string) (io.WriteCloser, error)
	OpenStream(ctx context.Context, id string) (io.ReadCloser, error)
	// RemoveStream leaves what it cannot remove now to be removed later.
	RemoveStream(id string)
	// GC removes the streams whose owners are dead.
	GC(ctx context.Context) error

	Info(ctx context.Context) (CallsInfo, error)
	// Close ends every call, on either side.
	Close() error
}

// A CallConfig holds the options of one call.
type CallConfig struct {
	Pickup      time.Duration
	ResponseTTL time.Duration // 0 for none
}

// A Pending is the engine's side of an rpc.Call.
type Pending interface {
	Send(ctx context.Context) error
	// Wait sends the request unless Send has, and waits for the response. A body that
	// comes with it is then this handle's to remove.
	Wait(ctx context.Context) (Envelope, error)
	// Withdraw ends a call that Wait has not ended with a response. It is called once,
	// perhaps during Wait, which then returns context.Canceled.
	Withdraw() (mayHaveRun bool)
}

// A Claim is the engine's side of an rpc.Request.
type Claim interface {
	// Watch waits until ctx ends, or returns why no response can reach the caller.
	Watch(ctx context.Context) error
	// Respond is called once, and takes over the body. Whatever goes wrong, even ctx
	// having ended, the caller is not left waiting.
	Respond(ctx context.Context, response Envelope) error
}

// An Endpoint is what an rpc.Endpoint holds.
type Endpoint struct {
	Engine Calls
	Name   string
	// Resolve is nil unless the user gave one. It is a pointer so that rpc.Endpoint stays comparable.
	Resolve *func(ctx context.Context, ref string) (io.ReadCloser, error)
}

// CallsInfo is rpc.Info.
type CallsInfo struct {
	Endpoints []EndpointInfo
	Streams   int
	Workers   []WorkerInfo // in any order
}

// WorkerInfo is rpc.WorkerInfo.
type WorkerInfo struct {
	Endpoint         string
	PID, Concurrency int
	Since            time.Time
}

// EndpointInfo is rpc.EndpointInfo.
type EndpointInfo struct {
	Name                      string
	Queued, Running, Finished int
	Oldest                    time.Time
}

// StreamStore is rpc.StreamStore.
type StreamStore interface {
	Name() string
	Create(ctx context.Context, id string) (io.WriteCloser, error)
	Open(ctx context.Context, id string) (io.ReadCloser, error)
	Remove(ctx context.Context, id string) error
}

// StreamIDSize is the number of random bytes in a stream's id, which is written in hex.
const StreamIDSize = 16

// IsStreamID reports whether id has the form of a stream's id.
func IsStreamID(id string) bool {
	raw, err := hex.DecodeString(id)
	return err == nil && len(raw) == StreamIDSize
}

// maxErrorText is how much of a handler's error reaches the caller.
const maxErrorText = 64 << 10

// Failure returns the response that reports an error or a panic.
func Failure(outcome Outcome, text string) Envelope {
	return Envelope{Outcome: outcome, Payload: []byte(text[:min(len(text), maxErrorText)])}
}
