package gocloud_test

import (
	"cmp"
	"context"
	"crypto/rand"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"gocloud.dev/gcerrors"
	cdk "gocloud.dev/pubsub"

	"github.com/rlitego/rlite-go/internal/testkit/adaptertest"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/gocloud"
)

// shutDownLater shuts a topic or a subscription down when the test ends.
func shutDownLater[T interface{ Shutdown(context.Context) error }](t *testing.T, v T) T {
	t.Cleanup(func() { dbtest.OK(v.Shutdown(context.WithoutCancel(t.Context()))) })
	return v
}

// open opens the topic "orders" and the subscription "mailer" to it, with the queries of their URLs.
func open(t *testing.T, db *rlite.DB, topicQuery, subscriptionQuery string) (*cdk.Topic, *cdk.Subscription) {
	opener := &gocloud.URLOpener{DB: db}
	topic := dbtest.Must(opener.OpenTopicURL(t.Context(), dbtest.Must(url.Parse("rlite://orders?"+topicQuery))))
	sub := dbtest.Must(opener.OpenSubscriptionURL(t.Context(), dbtest.Must(url.Parse("rlite://mailer?channel=orders&"+subscriptionQuery))))
	return shutDownLater(t, topic), shutDownLater(t, sub)
}

func wantNext(t *testing.T, sub *cdk.Subscription, body string) *cdk.Message {
	t.Helper()
	msg := dbtest.Must(sub.Receive(dbtest.Context(t)))
	if string(msg.Body) != body {
		t.Fatalf("got %q, want %q", msg.Body, body)
	}
	return msg
}

func send(t *testing.T, topic *cdk.Topic, bodies ...string) {
	for _, body := range bodies {
		dbtest.OK(topic.Send(dbtest.Context(t), &cdk.Message{Body: []byte(body), Metadata: map[string]string{"initial": body[:1]}}))
	}
}

func TestURLsOpenAndCloseTheDatabase(t *testing.T) {
	ctx, dir, name := dbtest.Context(t), t.TempDir(), "a:b/"+rand.Text()
	location := cmp.Or(adaptertest.RedisURL(), filepath.Join(dir, "events.db"))
	t.Setenv("RLITE_DB", location)
	sub := dbtest.Must(cdk.OpenSubscription(ctx, "rlite:///"+name+"?channel=x&channel="+name+"&pattern=y*&max_attempts=3&max_unacked=5&ack_deadline=1h"))
	t.Setenv("RLITE_DB", "")
	topic := dbtest.Must(cdk.OpenTopic(ctx, "rlite:///"+name+"?require_subscriber=true&db="+url.QueryEscape(location)))
	send(t, topic, "lamp")
	wantNext(t, sub, "lamp").Ack()

	var durable *pubsub.Durable
	var db *rlite.DB
	sub.As(&durable)
	topic.As(&db)
	info := dbtest.Must(durable.Info(ctx))
	if c := info.Config; info.Name != name || !slices.Equal(c.Channels, []string{name, "x"}) || !slices.Equal(c.Patterns, []string{"y*"}) || c.MaxAttempts != 3 || c.Overflow != pubsub.Refuse {
		t.Errorf("the subscription is %+v", info)
	}
	dbtest.OK(topic.Shutdown(ctx))
	dbtest.OK(sub.Shutdown(ctx))
	_, err := durable.Info(ctx)
	dbtest.WantError(t, err, rlite.ErrClosed)
	_, err = db.Publish(ctx, name, nil)
	dbtest.WantError(t, err, rlite.ErrClosed)
}

func TestBadURLs(t *testing.T) {
	ctx, dir := dbtest.Context(t), t.TempDir()
	t.Chdir(dir)
	t.Setenv("RLITE_DB", "")
	for rest, words := range map[string]string{
		"?db=e.db":                         "no name",
		"a":                                "RLITE_DB",
		"a?db=":                            "empty",
		"a?db=e.db&db=f.db":                "repeated",
		"a?db=e.db&colour=red":             `"colour": it is unknown`,
		"a?db=e.db&x=%zz":                  "%zz",
		"a@b?db=e.db":                      "%40",
		"a?db=e.db#b":                      "%23",
		"a?db=nats://user:secret@nowhere":  "nats://",
		"a?db=e.db&require_subscriber=may": "require_subscriber",
		"a?db=e.db&max_attempts=many":      "max_attempts",
		"a?db=e.db&nack_delay=5":           "nack_delay",
	} {
		_, topicErr := cdk.OpenTopic(ctx, "rlite://"+rest)
		_, subErr := cdk.OpenSubscription(ctx, "rlite://"+rest)
		for _, err := range []error{topicErr, subErr} {
			if dbtest.WantError(t, err, nil, words); strings.Contains(err.Error(), "secret") {
				t.Errorf("the error shows the password: %v", err)
			}
		}
	}
	if files := dbtest.Must(os.ReadDir(dir)); len(files) > 0 {
		t.Errorf("a bad URL has created %v", files)
	}
	_, err := cdk.OpenSubscription(ctx, "rlite://a?db=e.db&channel=c&nack_delay=-1s")
	dbtest.WantError(t, err, nil, "negative")
	if files := dbtest.Must(os.ReadDir(dir)); len(files) != 1 {
		t.Errorf("the database is still open after a failure: %v", files)
	}
}

func TestKeysOrderMessages(t *testing.T) {
	topic, sub := open(t, adaptertest.New(t), "key_name=initial", "")
	send(t, topic, "a1", "a2", "b1")
	first := wantNext(t, sub, "a1")
	wantNext(t, sub, "b1").Ack()
	first.Ack()
	wantNext(t, sub, "a2").Ack()
}

func TestNackDelay(t *testing.T) {
	// With room for one message, the second comes only after the nack of the first.
	topic, sub := open(t, adaptertest.New(t), "", "nack_delay=1h&max_unacked=1")
	send(t, topic, "1", "2")
	wantNext(t, sub, "1").Nack()
	wantNext(t, sub, "2").Ack()
}

func TestALateAckDoesNotEndTheSubscription(t *testing.T) {
	topic, sub := open(t, adaptertest.New(t), "", "ack_deadline=50ms&max_attempts=0")
	send(t, topic, "1")
	late := wantNext(t, sub, "1")
	again := wantNext(t, sub, "1")
	late.Ack() // Shutdown would return its error
	again.Ack()
}

func TestReceiveOutlastsAQuietSpell(t *testing.T) {
	topic, sub := open(t, adaptertest.New(t), "require_subscriber=true", "")
	dbtest.OK(topic.Send(dbtest.Context(t), &cdk.Message{Body: []byte("later"), BeforeSend: func(as func(any) bool) error {
		var p *pubsub.Publication
		as(&p)
		p.At = time.Now().Add(1200 * time.Millisecond) // after the driver's first wait has ended
		return nil
	}}))
	wantNext(t, sub, "later").Ack()
}

func TestShutdownGivesMessagesBack(t *testing.T) {
	db, ctx := adaptertest.New(t), dbtest.Context(t)
	options := &gocloud.SubscriptionOptions{Join: []pubsub.DurableOption{pubsub.WithChannels("orders"), pubsub.WithMaxAttempts(1)}}
	first := dbtest.Must(gocloud.OpenSubscription(ctx, db, "mailer", options))
	send(t, shutDownLater(t, dbtest.Must(gocloud.OpenTopic(db, "orders", nil))), "1", "2")
	wantNext(t, first, "1").Ack()
	held := wantNext(t, first, "2")
	dbtest.OK(first.Shutdown(ctx))
	held.Ack() // too late
	wantNext(t, shutDownLater(t, dbtest.Must(gocloud.OpenSubscription(ctx, db, "mailer", nil))), "2").Ack()
}

func TestARefusedMessageFailsOnlyItsOwnSend(t *testing.T) {
	ctx := dbtest.Context(t)
	topic, _ := open(t, adaptertest.New(t), "", "")
	var senders sync.WaitGroup
	for i := range 400 {
		senders.Go(func() {
			msg, want := &cdk.Message{}, gcerrors.OK
			if i%2 == 1 {
				msg.Metadata, want = map[string]string{"h": strings.Repeat("x", pubsub.MaxHeaderBytes)}, gcerrors.InvalidArgument
			}
			if err := topic.Send(ctx, msg); gcerrors.Code(err) != want {
				t.Errorf("message %d: got %v, want the code %v", i, err, want)
			}
		})
	}
	senders.Wait()
}

func TestAtTheLimit(t *testing.T) {
	db, ctx := adaptertest.New(t), dbtest.Context(t)
	topic := shutDownLater(t, dbtest.Must(gocloud.OpenTopic(db, "orders", nil)))
	send(t, topic, "nobody listens, which is no error")
	var log strings.Builder
	sub := shutDownLater(t, dbtest.Must(gocloud.OpenSubscription(ctx, db, "mailer", &gocloud.SubscriptionOptions{
		Join: []pubsub.DurableOption{pubsub.WithChannels("orders"), pubsub.WithMaxBytes(1)}, Logger: slog.New(slog.NewTextHandler(&log, nil)),
	})))
	if err := topic.Send(ctx, &cdk.Message{}); gcerrors.Code(err) != gcerrors.ResourceExhausted {
		t.Errorf("a send to a full subscription: %v", err)
	}
	dbtest.OK(db.Durable("mailer").Update(ctx, pubsub.WithDurableOverflow(pubsub.DropOldest)))
	send(t, topic, "1", "2")
	if wantNext(t, sub, "2").Ack(); !strings.Contains(log.String(), "dropped") {
		t.Errorf("the log has %q", log.String())
	}
	_, err := gocloud.OpenSubscription(ctx, db, "mailer", &gocloud.SubscriptionOptions{Join: []pubsub.DurableOption{pubsub.WithChannels("other")}})
	dbtest.WantError(t, err, pubsub.ErrMismatch)
}
