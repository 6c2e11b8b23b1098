package durable

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// newAudit creates a log of the channel "c", and returns it and its id.
func newAudit(t *testing.T, config engine.LogConfig) (h jobsHandle, log engine.Log, id string) {
	h = openJobs(t, filepath.Join(t.TempDir(), "t.db"), 0)
	log, config.Channels = h.engine.Log("audit"), []string{"c"}
	h.ok(log.Create(t.Context(), config))
	h.view(func(tx *store.Tx) error {
		id = string(tx.Get(logsBucket, schema.TopicKey("audit", "")))
		return nil
	})
	return h, log, id
}

func (h jobsHandle) replay(log engine.Log) {
	h.ok(log.Replay(h.t.Context(), "jobs", engine.DurableConfig{MaxBytes: 1 << 30, Overflow: engine.DropOldest}, engine.Start{}))
}

func (h jobsHandle) listLen(name store.ListName) (n uint64) {
	h.view(func(tx *store.Tx) error {
		n = tx.List(name).Len()
		return nil
	})
	return n
}

func TestReplayCopiesOnlyWhatTheLogTrims(t *testing.T) {
	h, log, id := newAudit(t, engine.LogConfig{})
	h.publish(20_000)
	h.replay(log)
	var history store.ListName
	h.view(func(tx *store.Tx) error {
		history = historyList(h.find(tx).ID)
		return nil
	})
	if copied, backlog := h.listLen(history), h.info().Backlog; copied != 0 || backlog != 20_000 {
		t.Fatalf("%d entries are copied, for a backlog of %d", copied, backlog)
	}
	h.ok(log.Update(t.Context(), engine.LogConfig{Channels: []string{"c"}, MaxAge: time.Nanosecond}))
	h.ok(SweepLogs(t.Context(), h.engine.store))
	if copied, left := h.listLen(history), h.listLen(schema.LogList(id)); copied != 20_000 || left != 0 {
		t.Errorf("%d entries are copied, and %d left in the log", copied, left)
	}
}

func TestSweepFreesEntriesThatHaveAged(t *testing.T) {
	h, _, id := newAudit(t, engine.LogConfig{MaxAge: 20 * time.Millisecond})
	h.publish(1000)
	for deadline := time.Now().Add(time.Minute); h.listLen(schema.LogList(id)) > 0; time.Sleep(time.Millisecond) {
		if h.ok(SweepLogs(t.Context(), h.engine.store)); time.Now().After(deadline) {
			t.Fatal("the entries are still stored")
		}
	}
}

func TestCheckFindsDamageToLogs(t *testing.T) {
	for want, damage := range map[string]func(tx *store.Tx, id string){
		"disagree":        func(tx *store.Tx, _ string) { tx.Delete(logsBucket, schema.TopicKey("audit", "")) },
		"which is no log": func(tx *store.Tx, id string) { tx.Put(logsBucket, schema.TopicKey("other", ""), []byte(id)) },
		"malformed":       func(tx *store.Tx, id string) { tx.List(schema.LogList(id)).Append([]byte("junk")) },
		"has a list":      func(tx *store.Tx, _ string) { tx.List(schema.LogList("stray")).Append([]byte("junk")) },
		"replays no log":  func(tx *store.Tx, _ string) { tx.List(historyList("stray")).Append([]byte("junk")) },
		"does not know of": func(tx *store.Tx, id string) {
			replayRow{log: id, durable: id, end: tx.List(schema.LogList(id)).Tail()}.store(tx)
		},
	} {
		h, log, id := newAudit(t, engine.LogConfig{})
		h.publish(3)
		h.replay(log)
		h.view(func(tx *store.Tx) error { return errors.Join(CheckLogs(tx)...) })
		h.ok(h.engine.store.Update(t.Context(), func(tx *store.Tx) error {
			damage(tx, id)
			return nil
		}))
		h.view(func(tx *store.Tx) error {
			if got := fmt.Sprint(CheckLogs(tx)); !strings.Contains(got, want) {
				t.Errorf("the check says %s, want %q", got, want)
			}
			return nil
		})
	}
}
