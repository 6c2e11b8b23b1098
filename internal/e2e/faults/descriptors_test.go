package faults

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// withDescriptors runs fn while the process can open only so many more files.
func withDescriptors(free int, fn func() error) error {
	var taken []int
	for {
		fd, err := syscall.Dup(0)
		if err != nil {
			break
		}
		taken = append(taken, fd)
	}
	release := func(fds []int) {
		for _, fd := range fds {
			syscall.Close(fd)
		}
	}
	release(taken[:free])
	defer release(taken[free:])
	return fn()
}

// starved tries each stage with no free descriptor, then with one, and so
// on. It says the stages that fail.
var starved = testproc.NewRole("starved", func(args []string) error {
	const limit = 100
	dbtest.OK(syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: limit, Max: limit}))
	dbtest.OK(dbtest.Must(os.Open(os.DevNull)).Close()) // Go's poller needs its own first
	open := func() (n int) {
		for fd := range limit {
			if syscall.Fstat(fd, new(syscall.Stat_t)) == nil {
				n++
			}
		}
		return n
	}
	before := open() + 1 // the record
	err := runScenario(args[0], func(l stage) error {
		for free := 0; ; free++ {
			err := withDescriptors(free, l.run)
			if !errors.Is(err, syscall.EMFILE) || free > 20 {
				return err
			}
			fmt.Println(l.name)
		}
	}, nil)
	if leaked := open() - before; err == nil && leaked > 0 {
		return fmt.Errorf("%d descriptors leaked", leaked)
	}
	return err
})

func TestNoDescriptorsLeft(t *testing.T) {
	t.Parallel()
	for _, setting := range settings {
		t.Run(setting.name, func(t *testing.T) {
			s := newFixture(t)
			setting.prepare(s)
			child := starved.Start(t, s.nextPart().encode())
			var failed []string
			for stage := range child.Lines() {
				failed = append(failed, stage)
			}
			child.Finish()
			for _, stage := range []string{"open", "subscribe", "backup", "compact"} {
				if !slices.Contains(failed, stage) {
					t.Errorf("%s was not short of descriptors; only %q were", stage, failed)
				}
			}
			s.end()
		})
	}
}

// dropper publishes without a descriptor, when dropping the oldest message takes a
// read of bbolt. It says whether that failed and whether the message came.
var dropper = testproc.NewRole("dropper", func(args []string) error {
	dbtest.OK(syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 100, Max: 100}))
	db := dbtest.Must(rlite.Open(args[0]))
	sub := dbtest.Must(db.NewSubscriber(background, pubsub.WithOverflow(pubsub.DropOldest), pubsub.WithInboxLimit(100)))
	publish := func(payload string) error {
		_, err := db.Publish(background, "news", fmt.Appendf(nil, "%40s", payload))
		return err
	}
	dbtest.OK(errors.Join(sub.Subscribe(background, "news"), publish("old"), db.Checkpoint(background)))
	err := withDescriptors(0, func() error { return publish("new") })
	came := false
	for msg, err := sub.Poll(); !errors.Is(err, pubsub.ErrNoMessage); msg, err = sub.Poll() {
		came = came || bytes.HasSuffix(msg.Payload, []byte("new"))
	}
	fmt.Println(err != nil, came)
	return errors.Join(db.Check(background, nil), db.Close())
})

func TestCommittedPublishDoesNotFail(t *testing.T) {
	t.Parallel()
	child := dropper.Start(t, newPath(t))
	child.Expect("false true")
	child.Finish()
}
