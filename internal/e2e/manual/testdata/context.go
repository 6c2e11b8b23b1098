// The names that snippets in the manual take from the reader's own program.
package main

import (
	"context"
	"io"
	"os"
	"testing"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/queue"
	"github.com/rlitego/rlite-go/rlite/rlitetest"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

var (
	ctx      context.Context
	t        *testing.T
	clock    *rlitetest.Clock
	handler  pubsub.Handler
	db       *rlite.DB
	sub      *pubsub.Subscriber
	worker   *pubsub.Member
	q        *queue.Queue
	endpoint *rpc.Endpoint

	order, query, result, invoice, text []byte
	parent, url                         string
	lastSeen                            uint64
	file                                *os.File
	size                                int64
	out                                 io.Writer
)

type Order struct{}

func sendMail(context.Context, Order) error { return nil }
func send([]byte) error                     { return nil }
func process([][]byte) error                { return nil }
func refresh(id uint32) error               { return nil }
func deploy(context.Context, uint64) error  { return nil }
func report(done, total int64)              {}
func reload()                               {}
