package schedule

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub"
	"github.com/rlitego/rlite-go/internal/store"
)

const (
	// openTimeout is how long Open works on the messages that are due.
	openTimeout = time.Second
	// startDelay spares a short-lived handle the thread that waits for the alarm.
	startDelay = 10 * time.Millisecond
	// turn is how far a handle that has more to publish puts off the alarm at each slice. The others
	// so leave the work to it, unless it stops.
	turn = 20 * time.Millisecond
	// retryPause follows a failure, as on a full disk.
	retryPause = 250 * time.Millisecond
	// entryOverhead is about what the journal needs for a message beyond its row.
	entryOverhead = 80
	// floorAfter is how many messages a slice must have published to move the floor.
	floorAfter = 16
)

// Start registers the schedule with a store, publishes what is due, and goes on doing so in the
// background until the store is closed.
func Start(s *store.Store, pubsub *filepubsub.Engine) *Engine {
	e := &Engine{store: s, pubsub: pubsub}
	s.Register(store.System{Check: check})
	if s.Private() {
		return e
	}
	if s.Clock().Manual() {
		e.followClock()
		return e
	}
	if s.AlarmRings() {
		ctx, cancel := context.WithTimeout(context.Background(), openTimeout)
		defer cancel()
		_, _ = e.PublishDue(ctx) // run tries again, and reports a failure
	}
	s.Go(e.run)
	return e
}

// run publishes messages as they fall due. It logs an error once, however often in a row it recurs.
func (e *Engine) run(ctx context.Context) {
	var logged string
	for pause, standby := startDelay, false; ; {
		if pause > 0 {
			select {
			case <-ctx.Done():
				return
			case <-time.After(pause):
			}
		}
		if e.store.AwaitAlarm(ctx, standby) != nil {
			return
		}
		first, err := e.PublishDue(ctx)
		switch standby, pause = !first, retryPause; {
		case err == nil:
			logged, pause = "", 0
		case ctx.Err() != nil, errors.Is(err, store.ErrClosed), errors.Is(err, store.ErrLost):
			return
		case err.Error() != logged:
			logged = err.Error()
			e.warn(err)
		}
	}
}

func (e *Engine) warn(err error) {
	e.store.Logger().Warn("rlite: scheduled messages are held up", "database", e.store.Path(), "error", err)
}

// followClock takes the place of run on a manual clock. A message can fall due only when that clock
// moves, and whoever moves it publishes the message.
func (e *Engine) followClock() {
	publish := func() {
		if _, err := e.PublishDue(context.Background()); err != nil && !errors.Is(err, store.ErrClosed) {
			e.warn(err)
		}
	}
	stop := e.store.Clock().OnAdvance(publish)
	go func() {
		<-e.store.Done()
		stop()
	}()
	publish()
}

// PublishDue publishes the messages that are due, in slices, and sets the alarm for the next. It
// does nothing if the alarm is not ringing, since another handle has then been first.
func (e *Engine) PublishDue(ctx context.Context) (first bool, err error) {
	p := publisher{Engine: e, most: sliceMessages}
	for err == nil && !p.done {
		if err = e.store.View(ctx, p.slice); err == nil && !p.done {
			err = e.pubsub.PrepareRetry(ctx, &p.sending)
		}
	}
	return p.begun, err
}

// A publisher is one call of PublishDue.
type publisher struct {
	*Engine
	sending     filepubsub.Sending
	keys        [][]byte // of the messages in sending
	most        int      // messages in a slice
	begun, done bool
}

// slice is one transaction.
func (p *publisher) slice(tx *store.Tx) error {
	now := engine.Micros(tx.Now().UnixMicro())
	if p.begun = p.begun || tx.Alarm() <= int64(now); !p.begun {
		p.done = true
		return nil
	}
	size, err := p.collect(tx, now)
	if err == nil && len(p.keys) > 0 {
		var sent bool
		if sent, err = p.publish(tx, size); !sent {
			return err
		}
	}
	if err != nil {
		return err
	}
	next := cmp.Or(nextDue(tx), store.NoAlarm)
	if p.done = next > now; p.done {
		tx.SetAlarm(int64(next))
		return nil
	}
	tx.SetAlarm(int64(now.Add(turn)))
	return tx.Continue()
}

// collect finds the next messages that are due, and returns their size.
func (p *publisher) collect(tx *store.Tx, now engine.Micros) (size int, err error) {
	p.sending.Reset()
	p.keys = p.keys[:0]
	for row := range rowsFrom(tx, nil) {
		m, err := parse(row)
		if err != nil || m.ID.Due > now {
			return size, err
		}
		p.sending.Add(&m.Publication, row.Body)
		if p.keys, size = append(p.keys, row.Key), size+len(row.Value)+entryOverhead; len(p.keys) == p.most || size >= sliceBytes {
			break
		}
	}
	return size, nil
}

// publish moves the collected messages to their subscribers, and commits. The messages were
// accepted long ago and take their space with them, so no subscriber's limit holds them up.
func (p *publisher) publish(tx *store.Tx, size int) (sent bool, err error) {
	if err := tx.Admit(size); err != nil {
		return false, err
	}
	if sent, err = p.pubsub.TrySend(tx, &p.sending, filepubsub.Exceed); errors.Is(err, filepubsub.ErrTooWide) {
		p.most = len(p.keys) / 2
		return false, tx.Continue()
	} else if !sent {
		return false, err
	}
	for _, key := range p.keys {
		tx.Delete(messagesBucket, key)
	}
	if addToCount(tx, -len(p.keys)); len(p.keys) >= floorAfter {
		tx.Put(countBucket, floorKey, p.keys[len(p.keys)-1])
	}
	tx.Commit()
	p.sending.Finish()
	return true, nil
}
