package engine

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"go.uber.org/goleak"

	"github.com/rlitego/rlite-go/internal/peers/servers"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/servertest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
)

// wantRoundTrip fails unless a message gets through db.
func wantRoundTrip(t *testing.T, db *rlite.DB) {
	t.Helper()
	sub := dbtest.Must(db.Subscribe(dbtest.Context(t), "c"))
	publishTo(t, db, "c", "through", 1)
	wantMessages(t, sub, "through")
	dbtest.OK(sub.Close())
}

func TestOpenWithAPassword(t *testing.T) {
	s := newFixture(t, "--requirepass", "hunter2/@")
	tcp := s.listener.Addr().String()
	for url, want := range map[string]string{
		"redis://:hunter2%2F%40@" + tcp + "/3":               "redis://" + tcp + "/3",
		"unix://:hunter2%2F%40@" + s.server.Addr() + "?db=3": "unix://" + s.server.Addr() + "?db=3",
	} {
		db := openURL(t, url)
		if wantRoundTrip(t, db); db.Path() != want || dbtest.Must(db.Info(t.Context())).Path != want {
			t.Errorf("the path is %s, want %s", db.Path(), want)
		}
	}
}

func TestErrorsHoldNoPassword(t *testing.T) {
	guarded := newFixture(t, "--requirepass", "right").listener.Addr().String()
	// This server quotes the arguments of the commands that it does not know.
	quoting := newFixture(t, "--rename-command", "AUTH", "", "--rename-command", "HELLO", "").listener.Addr().String()
	for _, url := range []string{
		"redis://:hunter2@" + guarded, "redis://:hunter2@" + quoting, "redis://:hunter2@" + guarded + "/x",
		"redis://:hunter2@" + guarded + "?nonsense=1", "redis://:hunter2%zz@" + guarded, "redis://:hunter2 x@" + guarded,
		"redis://:1/hunter2@" + guarded, "redis://:1?hunter2@" + guarded, "redis://:1#hunter2@" + guarded,
		"redis:hunter2@" + guarded, "http://:hunter2@" + guarded, "unix://:hunter2@" + filepath.Join(t.TempDir(), "none"),
	} {
		_, err := redis.Open(dbtest.Context(t), url)
		if err == nil || strings.Contains(fmt.Sprintf("%v %+v", err, err), "hunter2") {
			t.Errorf("%s: got the error %v", url, err)
		}
	}
}

// tlsServer starts a server with TLS on a loopback port.
func tlsServer(t *testing.T) (addr, certFile string, options *goredis.Options) {
	certFile, keyFile, config := servertest.Certificate(t)
	addr = "127.0.0.1:" + freePort()
	servers.Redis(t, servers.RedisConfig{Args: []string{
		"--tls-port", portOf(addr), "--tls-cert-file", certFile, "--tls-key-file", keyFile, "--tls-auth-clients", "no",
	}})
	return addr, certFile, &goredis.Options{Addr: addr, TLSConfig: config}
}

func TestOpenWithTLS(t *testing.T) {
	addr, _, options := tlsServer(t)
	if _, err := redis.Open(t.Context(), "rediss://"+addr); err == nil || !strings.Contains(err.Error(), "certificate") {
		t.Errorf("with a certificate that is not trusted: %v", err)
	}
	wantRoundTrip(t, openURL(t, "rediss://"+addr+"?skip_verify=true"))

	client := goredis.NewClient(options)
	defer client.Close()
	db := dbtest.Must(redis.OpenClient(t.Context(), client))
	wantRoundTrip(t, db)
	delivery := joinJobs(t, db)
	publishTo(t, db, "c", "job", 1)
	dbtest.OK(delivered(t, delivery, "job", 1).Ack(t.Context()))
	dbtest.OK(errors.Join(db.Close(), client.Ping(t.Context()).Err()))
}

func TestOpenRefuses(t *testing.T) {
	ctx, url := t.Context(), servers.Redis(t, servers.RedisConfig{}).URL()
	for i, bad := range []redis.Option{redis.WithPrefix(""), redis.WithPatience(0), redis.WithOptions(rlite.WithMaxNameSize(0))} {
		if _, err := redis.Open(ctx, url, bad); err == nil {
			t.Errorf("option %d was accepted", i)
		}
	}
	_, err := redis.Open(ctx, url, redis.WithOptions(rlite.WithSync(rlite.SyncAlways)))
	wraps(t, err, errors.ErrUnsupported)
	_, err = redis.Open(ctx, servers.Redis(t, servers.RedisConfig{Args: []string{"--cluster-enabled", "yes"}}).URL())
	dbtest.WantError(t, err, redis.ErrUnavailable, "no node of the cluster serves")
	_, err = redis.Open(ctx, "unix://"+filepath.Join(t.TempDir(), "none"))
	wraps(t, err, redis.ErrUnavailable)
}

func TestQueuesStayClearOfOtherKeys(t *testing.T) {
	url := servers.Redis(t, servers.RedisConfig{}).URL()
	for queues, apart := range map[string]bool{"a": false, "a:b": false, "a:b:lock": false, "a:b:priority:x": false, "a:b:jobs": true, "a:bc": true} {
		db, err := redis.Open(dbtest.Context(t), url, redis.WithPrefix("a:b"), redis.WithQueuePrefix(queues))
		if err == nil {
			dbtest.OK(db.Close())
		}
		if apart && err != nil || !apart && !strings.Contains(fmt.Sprint(err), "overlaps") {
			t.Errorf("the queue prefix %q gives %v", queues, err)
		}
	}
}

func TestRliteOptionsApply(t *testing.T) {
	db, ctx := onRedisWith(redis.WithOptions(rlite.WithMaxMessageSize(4), rlite.WithInboxLimit(1)))(t)(), dbtest.Context(t)
	sub := dbtest.Must(db.Subscribe(ctx, "c"))
	_, err := db.Publish(ctx, "c", []byte("12345"))
	wraps(t, err, rlite.ErrMessageTooLarge)
	publishTo(t, db, "c", "1234", 1)
	_, err = sub.Receive(ctx)
	wraps(t, err, pubsub.ErrOverflow)
}

func TestFileOnlyCalls(t *testing.T) {
	db, ctx := onRedis(t)(), t.Context()
	for _, err := range []error{db.Checkpoint(ctx), db.Check(ctx, nil), db.Compact(ctx, nil), db.Backup(ctx, filepath.Join(t.TempDir(), "copy"), nil)} {
		wraps(t, err, errors.ErrUnsupported)
	}
}

func TestConnOnRedis(t *testing.T) {
	db, ctx := onRedis(t)(), dbtest.Context(t)
	reader, writer := db.Conn(), db.Conn()
	got := fmt.Sprint(dbtest.Must(reader.Do(ctx, "SUBSCRIBE", "c")), dbtest.Must(writer.Do(ctx, "PUBLISH", "c", "hi")), dbtest.Must(reader.Do(ctx, "__rlite_poll", "0")))
	if want := `["subscribe" "c" 1] 1 ["message" "c" "hi"]`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestCloseEndsEverythingDuringAnOutage(t *testing.T) {
	s, ctx := newFixture(t), dbtest.Context(t)
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	db := s.open(redis.WithPatience(time.Hour))
	sub, m := dbtest.Must(db.Subscribe(ctx, "c")), joinJobs(t, db)
	_, err := m.PollWait(20 * time.Millisecond)
	wraps(t, err, pubsub.ErrNoMessage)
	s.setDown(true)
	errs := make(chan error)
	go func() { _, err := sub.Receive(ctx); errs <- err }()
	go func() { _, err := m.Receive(ctx); errs <- err }()
	go func() { _, err := db.Publish(ctx, "c", nil); errs <- err }()
	short, cancel := context.WithTimeout(ctx, 30*time.Millisecond)
	defer cancel()
	_, err = db.NumPat(short)
	wraps(t, err, context.DeadlineExceeded)
	dbtest.OK(db.Close())
	for range 3 {
		wraps(t, <-errs, rlite.ErrClosed)
	}
}
