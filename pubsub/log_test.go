package pubsub_test

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func TestLog(t *testing.T) { conformance.Log(t, conformance.OnFile) }

func TestFileStopsGrowingAtALogsLimit(t *testing.T) {
	for name, c := range map[string]struct {
		config pubsub.LogConfig
		size   int
	}{
		"entries": {pubsub.LogConfig{MaxEntries: 1000}, 1000},
		"bytes":   {pubsub.LogConfig{MaxBytes: 1 << 20}, 1000},
		"bodies":  {pubsub.LogConfig{MaxBytes: 1 << 20}, 100_000},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db, ctx := dbtest.New(t), dbtest.Context(t)
			c.config.Channels = []string{"c"}
			dbtest.OK(db.Log("audit").Create(ctx, c.config))
			megabyte := slices.Repeat([]pubsub.Publication{{Channel: "c", Payload: make([]byte, c.size)}}, 1_000_000/c.size)
			sizeAfter := func(megabytes int) int64 {
				for range megabytes {
					dbtest.Must(db.PublishBatch(ctx, megabyte))
					dbtest.OK(db.Checkpoint(ctx))
				}
				return dbtest.Must(os.Stat(db.Path())).Size()
			}
			if early, late := sizeAfter(8), sizeAfter(24); late > early+2<<20 {
				t.Errorf("the file has grown from %d to %d bytes", early, late)
			}
		})
	}
}

// The sizes give entries that share a chunk of the file, that end one with a body, and whose
// body is read outside the lock.
func TestLogIsReadFromTheFileAndTheJournal(t *testing.T) {
	t.Parallel()
	db, ctx, random := dbtest.New(t), dbtest.Context(t), rand.New(rand.NewPCG(1, 1))
	dbtest.OK(db.Log("audit").Create(ctx, pubsub.LogConfig{Channels: []string{"c"}}))
	var sent [][]byte
	for n := range 1000 {
		size := random.IntN(300)
		if random.IntN(20) == 0 {
			size = random.IntN(100 << 10)
		}
		sent = append(sent, bytes.Repeat([]byte{byte(n)}, size))
		if dbtest.Must(db.Publish(ctx, "c", sent[n])); n%300 == 299 {
			dbtest.OK(db.Checkpoint(ctx))
		}
	}
	for after := 0; after < len(sent); after += 199 {
		n := after
		for e, err := range db.Log("audit").Entries(ctx, pubsub.After(uint64(after))) {
			if n++; err != nil || e.Seq != uint64(n) || !bytes.Equal(e.Payload, sent[n-1]) {
				t.Fatalf("got the entry %d with %d bytes, %v; want %d", e.Seq, len(e.Payload), err, n)
			}
		}
		if n != len(sent) {
			t.Fatalf("from %d on, the log ends at %d", after, n)
		}
	}
}

// A batch of this size is stored first and then delivered in slices, and the subscription may be
// created at any point of that.
func TestReplayBesideALargeBatch(t *testing.T) {
	t.Parallel()
	const size = 40_000
	db, ctx := dbtest.New(t), dbtest.Context(t)
	other := dbtest.Open(t, db.Path())
	dbtest.OK(db.Log("audit").Create(ctx, pubsub.LogConfig{Channels: []string{"c"}}))
	batch := make([]pubsub.Publication, size)
	for i := range batch {
		batch[i] = pubsub.Publication{Channel: "c", Payload: []byte(strconv.Itoa(i))}
	}
	batch[size-1].Headers = map[string]string{"last": "yes"}
	published := make(chan error, 1)
	go func() {
		_, err := db.PublishBatch(ctx, batch)
		published <- err
	}()
	var names []string
	for len(names) < 8 && (len(names) == 0 || len(published) == 0) {
		names = append(names, strconv.Itoa(len(names)))
		dbtest.OK(other.Durable(names[len(names)-1]).Create(ctx, pubsub.WithReplay("audit", pubsub.FromStart)))
	}
	dbtest.OK(<-published)
	for _, name := range names {
		if info := dbtest.Must(db.Durable(name).Info(ctx)); info.Backlog != size {
			t.Errorf("subscription %s has %d messages, want %d", name, info.Backlog, size)
		}
	}
	var got []string
	for e, err := range db.Log("audit").Entries(ctx, pubsub.After(size-2)) {
		got = append(got, string(dbtest.Must(e, err).Payload)+e.Headers["last"])
	}
	if want := []string{"39998", "39999yes"}; !slices.Equal(got, want) {
		t.Errorf("the log ends with %q, want %q", got, want)
	}
}

func TestLogAndReplaySurviveBackupAndCompact(t *testing.T) {
	t.Parallel()
	db, ctx, backup := dbtest.New(t), dbtest.Context(t), filepath.Join(t.TempDir(), "copy.db")
	dbtest.OK(db.Log("audit").Create(ctx, pubsub.LogConfig{Channels: []string{"c"}, MaxEntries: 4}))
	for n := 1; n <= 6; n++ {
		dbtest.Must(db.Publish(ctx, "c", []byte(strconv.Itoa(n))))
		if n == 4 { // it is handed 1 and 2, finds 3 and 4 in the log, and collects 5 and 6
			dbtest.OK(db.Durable("jobs").Create(ctx, pubsub.WithReplay("audit", pubsub.FromStart)))
		}
	}
	dbtest.OK(db.Backup(ctx, backup, nil))
	dbtest.OK(db.Compact(ctx, nil))
	for _, db := range []*rlite.DB{db, dbtest.Open(t, backup)} {
		dbtest.OK(db.Check(ctx, nil))
		dbtest.Must(db.Publish(ctx, "c", []byte("7")))
		got := ""
		for e, err := range db.Log("audit").Entries(ctx, pubsub.FromStart) {
			got += strconv.FormatUint(dbtest.Must(e, err).Seq, 10) + "=" + string(e.Payload) + " "
		}
		for m, n := dbtest.Must(db.Durable("jobs").Join(ctx)), 0; n < 7; n++ {
			got += string(dbtest.Must(m.Poll()).Payload)
		}
		if want := "4=4 5=5 6=6 7=7 1234567"; got != want {
			t.Errorf("%s has %q, want %q", db.Path(), got, want)
		}
	}
}
