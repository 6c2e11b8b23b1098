package engine

import "context"

// PriorityQueues keeps priority queues.
type PriorityQueues interface {
	Update(ctx context.Context, name string, id, amount uint32) (uint32, error)
	Next(ctx context.Context, name string, wait bool) (PriorityItem, error)
	// Reserve is Next, and also returns a token for Settle.
	Reserve(ctx context.Context, name string, wait bool) (PriorityItem, uint64, error)
	// Settle confirms a reservation, or else releases it.
	Settle(ctx context.Context, name string, id uint32, token uint64, confirm bool) error
	Peek(ctx context.Context, name string) (PriorityItem, error)
	Score(ctx context.Context, name string, id uint32) (uint32, error)
	Remove(ctx context.Context, name string, id uint32) error
	Delete(ctx context.Context, name string) error
	Info(ctx context.Context, name string) (PriorityInfo, error)
	Stats(ctx context.Context, name string) (PriorityStats, error)
	// List describes every queue, in the order of their names.
	List(ctx context.Context) ([]PriorityInfo, error)
}

// A PriorityQueue is what a priority.Queue holds.
type PriorityQueue struct {
	Engine PriorityQueues
	Name   string
}

// PriorityItem is priority.Item.
type PriorityItem struct{ ID, Priority uint32 }

// PriorityInfo is priority.Info.
type PriorityInfo struct {
	Name          string
	Len, Reserved int
	Updates       uint64
}

// PriorityStats is the part of priority.Stats that only an engine can tell.
type PriorityStats struct {
	Info  PriorityInfo
	Pools int
}
