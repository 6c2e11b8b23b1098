package browser

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/web"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

var screenshots = flag.String("screenshots", "", "an empty `folder` in which to save pictures of the page")

// TestGrowingBacklogStandsOut runs a small shop, in which one worker is too slow and one is stuck.
func TestGrowingBacklogStandsOut(t *testing.T) {
	folder := *screenshots
	if folder == "" {
		folder = t.TempDir()
	}
	db, b := dbtest.Open(t, filepath.Join(folder, "events.db")), newTab(t)
	ctx, cancel := context.WithCancel(t.Context())
	step, done := openShop(t.Context(), db), make(chan struct{})
	go func() {
		defer close(done)
		for n, ticks := 0, time.Tick(100*time.Millisecond); ctx.Err() == nil; n++ {
			step(n)
			<-ticks
		}
	}()
	defer func() {
		cancel()
		<-done
	}()
	address, _ := serve(t, db, web.Config{AllowChanges: true, StuckAfter: 5 * time.Second})
	b.do(chromedp.Navigate("http://" + address))
	b.shows("#durables tr.critical", "mailer")
	b.await(`[...document.querySelectorAll("#durables tr.warning")].some(row => /thumbnails.*Growing/.test(row.textContent))`)
	b.shows("#durables tr.healthy", "billing")
	if *screenshots != "" {
		time.Sleep(25 * time.Second) // for the plots
		saveScreenshots(b, folder)
	}
}

func saveScreenshots(b *tab, folder string) {
	save := func(name, scheme string, width, height int64) {
		features := []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}
		dbtest.Must(chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: features}))
		b.do(chromedp.EmulateViewport(width, height))
		picture := dbtest.Must(chromedp.Run(b.ctx, chromedp.CaptureScreenshot()))
		dbtest.OK(os.WriteFile(filepath.Join(folder, name+".png"), picture, 0o644))
	}
	save("readme", "light", 1120, 596)
	save("wide", "light", 1360, 1750)
	save("wide-dark", "dark", 1360, 900)
	save("narrow", "light", 390, 1750)
	b.click("#durables tbody a")
	b.shows(".message", "mailbox")
	save("narrow-dead-letters", "dark", 390, 1200)
	save("dead-letters", "light", 1360, 900)
	b.click("#close")
	b.click("#logs tbody a")
	b.shows("#messages", "Entries")
	save("log", "dark", 1360, 900)
}

// openShop sets up every system, and returns a function that does a tenth of a second's work.
func openShop(ctx context.Context, db *rlite.DB) (step func(n int)) {
	join := func(name string) *pubsub.Member {
		return dbtest.Must(db.Durable(name).Join(ctx, pubsub.WithPatterns("orders.*"), pubsub.WithMemberName(name+"-1")))
	}
	work := func(m *pubsub.Member, most int) {
		if deliveries, err := m.TryReceiveBatch(ctx, most); !errors.Is(err, pubsub.ErrNoMessage) {
			dbtest.OK(errors.Join(err, m.Ack(ctx, deliveries...)))
		}
	}
	billing, mailer, thumbnails, search := join("billing"), join("mailer"), join("thumbnails"), join("search-index")
	cache := dbtest.Must(db.NewSubscriber(ctx, pubsub.WithSubscriberName("cache")))
	dbtest.OK(cache.Subscribe(ctx, "orders.created", "prices", "stock"))
	dbtest.OK(db.Log("audit").Create(ctx, pubsub.LogConfig{Patterns: []string{"orders.*"}, MaxAge: 24 * time.Hour}))
	invoices := db.Queue("invoices")
	dbtest.OK(invoices.Create(ctx, 1000))
	dbtest.OK(db.Semaphore("gpus").Create(ctx, 4))
	dbtest.Must(db.Semaphore("gpus").Acquire(ctx))
	dbtest.Must(db.Send(ctx, pubsub.Publication{Channel: "orders.reminder", At: time.Now().Add(time.Hour)}))
	orders := 0
	return func(n int) {
		for range int(24 + 10*math.Sin(float64(n)/22) + 5*math.Sin(float64(n)/9)) {
			orders++
			dbtest.Must(db.Send(ctx, pubsub.Publication{
				Channel: "orders.created", Payload: fmt.Appendf(nil, `{"order": %d, "total": "%d.90"}`, 7000+orders, orders*37%200),
				Headers: map[string]string{"source": "checkout"},
			}))
			dbtest.Must(cache.Receive(ctx))
		}
		if n == 0 {
			dbtest.Must(mailer.Receive(ctx)) // and never settled
		} else if n%80 == 1 {
			dbtest.OK(dbtest.Must(mailer.Receive(ctx)).Park(ctx, errors.New("smtp: 550 mailbox unavailable")))
		}
		work(billing, 100)
		work(mailer, 100)
		work(thumbnails, 8)
		work(search, 29)
		if dbtest.OK(invoices.Put(ctx, nil)); n%40 == 39 {
			dbtest.Must(invoices.GetBatch(ctx, 40))
		}
	}
}
