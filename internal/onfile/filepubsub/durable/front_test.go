package durable_test

import (
	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/durable"
	"github.com/rlitego/rlite-go/internal/store"
)

func init() {
	durable.NewFront = func(s *store.Store) engine.PubSub { return filepubsub.New(s, 0) }
}
