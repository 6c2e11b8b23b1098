package browser

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/rlitego/rlite-go/internal/peers/servers"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/web"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// markup would add an element if the page ever parsed it.
const markup = `"><i class=parsed>&amp;</i>`

func TestPageOnAFile(t *testing.T) { testPage(t, dbtest.New(t)) }

func TestPageOnRedis(t *testing.T) {
	db := dbtest.Must(redis.Open(t.Context(), servers.Redis(t, servers.RedisConfig{}).URL()))
	t.Cleanup(func() { _ = db.Close() })
	testPage(t, db)
}

func testPage(t *testing.T, db *rlite.DB) {
	ctx, b := t.Context(), newTab(t)
	address, stop := serve(t, db, web.Config{AllowChanges: true, StuckAfter: time.Second})
	b.do(chromedp.Navigate("http://" + address))
	b.shows("#health", "Everything is keeping up")
	b.shows("main", "Nothing is here yet")

	// Every system appears without a reload, with its name as text.
	name := markup + "\xff"
	mailer := db.Durable(name)
	member := dbtest.Must(mailer.Join(ctx, pubsub.WithChannels(markup), pubsub.WithMemberName("slowpoke")))
	dbtest.OK(db.Log(name).Create(ctx, pubsub.LogConfig{Patterns: []string{markup + "*"}}))
	dbtest.OK(db.Queue(name).Create(ctx, 0))
	dbtest.Must(db.PriorityQueue(name).Update(ctx, 1, 1))
	dbtest.Must(db.Endpoint(name).Send(ctx, rpc.Message{}))
	dbtest.Must(db.Mutex(name).Acquire(ctx))
	sub := dbtest.Must(db.NewSubscriber(ctx, pubsub.WithSubscriberName(name)))
	for i := range 25 {
		dbtest.OK(sub.Subscribe(ctx, fmt.Sprintf("room.%02d", i), strings.Repeat("wide", 100)))
	}
	for _, table := range []string{"durables", "subscribers", "logs", "queues", "priority", "calls", "locks"} {
		b.shows("#"+table+" tbody .name", markup+`\xff`)
	}

	// A worker that keeps a message is named.
	for i := range 50 {
		dbtest.Must(db.Send(ctx, pubsub.Publication{Channel: markup, Payload: fmt.Appendf(nil, "%s no. %d", markup, i+1), Headers: map[string]string{markup: markup}}))
	}
	for range 24 {
		dbtest.OK(dbtest.Must(member.Receive(ctx)).Park(ctx, errors.New(markup)))
	}
	dbtest.Must(member.Receive(ctx))
	b.shows("#health", "slowpoke[")
	b.shows("#durables .badge.critical", "Stuck worker")
	b.shows("#durables td:last-child", "25")
	b.await(`document.querySelector("#durables .plot.backlog .line")?.getBBox().height > 10`)

	// Long tables have pages, and can be filtered.
	b.has(10, "#channels tbody tr")
	b.click(`#channels [aria-label="Next page"]`)
	b.shows("#channels tbody", "room.15")
	b.do(chromedp.SendKeys(chromedp.CSS("#filter"), "ROOM.2"))
	b.has(5, "tbody tr")
	b.do(chromedp.SendKeys(chromedp.CSS("#filter"), strings.Repeat("\b", 6)))

	b.click("#logs tbody a")
	b.shows(".message pre", markup+" no. 50")
	b.click("#older")
	b.shows(".message pre", "no. 30")
	b.do(chromedp.SendKeys(chromedp.CSS("#jump"), "3\r"))
	b.shows(".message:last-child pre", "no. 3")
	b.has(0, ".parsed")
	b.click("#close")

	b.click("#durables tbody a")
	b.shows(".message .failure", markup)
	b.click("#newer")
	b.has(4, ".message")
	b.click(".message .retry")
	b.has(3, ".message")
	b.await("window.confirm = () => true")
	b.click(".message .delete")
	b.has(2, ".message")
	if info := dbtest.Must(mailer.Info(ctx)); info.Parked != 22 || info.Backlog+info.Retrying != 26 {
		t.Errorf("after one retry and one deletion: %+v", info)
	}
	b.has(0, ".parsed")
	b.click("#retry-all")
	b.shows("#messages", "There are none")

	// Nothing is wider than a phone, and nothing came from elsewhere.
	b.do(chromedp.EmulateViewport(360, 740))
	b.await(`innerWidth === 360 && [document.documentElement, document.querySelector("dialog")].every(e => e.scrollWidth <= 360)`)
	b.await(`performance.getEntriesByType("resource").every(r => r.name.startsWith(location.origin))`)

	stop()
	b.shows("#health", "The server does not answer")
}

func TestReadOnlyPageWithAPassword(t *testing.T) {
	ctx, db, b := t.Context(), dbtest.New(t), newTab(t)
	member := dbtest.Must(db.Durable("mailer").Join(ctx, pubsub.WithChannels("orders")))
	dbtest.Must(db.Publish(ctx, "orders", []byte("hello")))
	dbtest.OK(dbtest.Must(member.Receive(ctx)).Park(ctx, nil))
	address, _ := serve(t, db, web.Config{Password: "sesame", StuckAfter: time.Minute})
	b.do(chromedp.Navigate("http://me:sesame@" + address))
	b.shows("footer", "Read-only")
	b.click("#health a")
	b.shows(".message pre", "hello")
	b.has(0, ".retry, .delete, #retry-all")
	b.click("#close")
	b.await(`location.hash === ""`)
}
