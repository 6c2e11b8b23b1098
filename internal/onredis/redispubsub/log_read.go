package redispubsub

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/pubsub"
)

// pageBytes is about the most of a log that one script reads or copies.
const pageBytes = 64 << 10

// A logReader is the [engine.LogReader] on Redis. It asks for each page by the number and the time
// of the last entry that it has had, and so notices if Redis has lost that entry.
type logReader struct {
	log    *redisLog
	key    string // empty before the first Read
	from   engine.Start
	follow bool
	last   int64 // the last number to read, or -1 for the newest
}

func (l *redisLog) NewReader(from engine.Start, follow bool) engine.LogReader {
	return &logReader{log: l, from: from, follow: follow, last: -1}
}

// startArgs returns a start as the function place in lua/log.lua takes it.
func startArgs(from engine.Start) []any {
	at := int64(-1)
	if !from.Time.IsZero() {
		at = micros(time.Duration(from.Time.UnixNano()))
	}
	return []any{int(from.Kind), from.Seq, at}
}

// errRewound says why a log that ends at last has no place for from.
func errRewound(from engine.Start, last int64) error {
	if from.Seq > uint64(last) {
		return fmt.Errorf("%w: it ends at %d, before %d", pubsub.ErrRewound, last, from.Seq)
	}
	return fmt.Errorf("%w: its entry %d is another", pubsub.ErrRewound, from.Seq)
}

func (r *logReader) Read(ctx context.Context, wait bool) (page engine.LogPage, err error) {
	e := r.log.engine
	if r.key == "" {
		record, _, err := r.log.find(ctx)
		if err != nil {
			return page, err
		}
		r.key = e.durableKey(record)
	}
	err = e.Await(ctx, core.InternalChannelPrefix+r.key+":work", func() (done bool, err error) {
		page, err = r.readPage(ctx)
		return !wait || !page.Empty(), err
	})
	return page, err
}

func (r *logReader) readPage(ctx context.Context) (engine.LogPage, error) {
	reply, err := r.log.engine.Eval(ctx, readLogScript, []string{r.key}, append(startArgs(r.from), r.last, pageBytes)...).Slice()
	if err != nil {
		return engine.LogPage{}, nilAsNotFound(err)
	} else if len(reply) == 1 {
		return engine.LogPage{}, errRewound(r.from, reply[0].(int64))
	}
	page := engine.LogPage{Missed: uint64(reply[0].(int64)), LastSeq: uint64(reply[2].(int64))}
	if passed := uint64(reply[1].(int64)); r.from.Kind != engine.StartAfter || r.from.Seq != passed {
		r.from = engine.Start{Kind: engine.StartAfter, Seq: passed}
	}
	if !r.follow {
		r.last = int64(page.LastSeq)
	}
	for _, d := range parseDeliveries(reply[3].([]any)) {
		page.Entries = append(page.Entries, engine.Entry{Message: d.Message, Headers: d.Headers, Seq: d.ID, Time: d.Time})
		r.from.Seq, r.from.Time = d.ID, d.Time
	}
	return page, nil
}

// replayTTL is how long the copy for a new subscription outlasts the last step of its creator.
const replayTTL = time.Minute

// The outcomes of lua/log_replay.lua.
const (
	replayDone = iota
	replayMore
	replayExists
	replayStale
	replayRewound
)

// Replay copies the history a page at a time, and the subscription appears with the last page.
func (l *redisLog) Replay(ctx context.Context, name string, config engine.DurableConfig, from engine.Start) error {
	e := l.engine
	if err := e.Limits.CheckName(name); err != nil {
		return err
	}
	sub := &durableRecord{ID: core.NewID(), Created: time.Now()}
	sub.setConfig(&config)
	var log *durableRecord
	var logText string
	var subText []byte
	for outcome, offset := int64(replayStale), int64(-1); outcome != replayDone; {
		if outcome == replayStale { // the log's names are not known yet, or have changed
			current, text, err := l.find(ctx)
			if err != nil {
				return err
			} else if log != nil && current.ID != log.ID {
				return pubsub.ErrNotFound
			}
			log, logText, sub.Channels, sub.Patterns = current, text, current.Channels, current.Patterns
			if subText, err = json.Marshal(sub); err != nil {
				return err
			}
		}
		keys := []string{e.durableKey(log), e.logsKey(), e.durableKey(sub), e.registryKey, e.versionKey}
		args := []any{l.name, logText, name, subText, core.NewID(), sub.Overflow.String(), sub.MaxBytes, micros(sub.MaxAge), sub.MaxAttempts}
		args = append(append(args, startArgs(from)...), pageBytes, offset, replayTTL.Milliseconds())
		reply, err := e.EvalOnce(ctx, replayScript, keys, args...).Int64Slice()
		if err != nil {
			return nilAsNotFound(err)
		}
		switch outcome = reply[0]; outcome {
		case replayMore:
			offset = reply[1]
		case replayExists:
			e.awaitPublishers() // someone else may have created it just now
			return pubsub.ErrExists
		case replayRewound:
			return errRewound(from, reply[1])
		}
	}
	e.awaitPublishers()
	return e.trim(ctx, sub)
}
