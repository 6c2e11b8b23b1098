package pubsub_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// lockHolder keeps the write lock until its input ends.
var lockHolder = testproc.NewRole("hog", func(args []string) error {
	return dbtest.Must(store.Open(args[0], store.Options{})).View(background, func(*store.Tx) error {
		fmt.Println("locked")
		testproc.Hear()
		return nil
	})
})

func TestPollWaitEndsBehindALockHolder(t *testing.T) {
	db, ctx := dbtest.New(t, rlite.WithBusyTimeout(testproc.Patience)), dbtest.Context(t)
	sub := dbtest.Must(db.Subscribe(ctx, "c"))
	publish(t, db, "c", "in bbolt", 1)
	dbtest.OK(db.Checkpoint(ctx))
	child := lockHolder.Start(t, db.Path())
	child.Expect("locked")
	_, err := sub.PollWait(time.Millisecond)
	dbtest.WantError(t, err, pubsub.ErrNoMessage)
	child.Finish()
	dbtest.Must(sub.PollWait(time.Nanosecond))
}
