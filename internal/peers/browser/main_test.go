package browser

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/internal/web"
	"github.com/rlitego/rlite-go/rlite"
)

// serve serves the page of db on loopback until stop is called or the test ends.
func serve(t *testing.T, db *rlite.DB, config web.Config) (address string, stop func()) {
	ln := dbtest.Must(net.Listen("tcp", "127.0.0.1:0"))
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	config.Log = slog.New(slog.DiscardHandler)
	go func() {
		defer close(done)
		dbtest.OK(web.Serve(ctx, ln, func(use func(*rlite.DB) error) error { return use(db) }, config))
	}()
	stop = func() {
		cancel()
		<-done
	}
	t.Cleanup(stop)
	return ln.Addr().String(), stop
}

// A tab is a page in a browser of its own.
type tab struct {
	t   *testing.T
	ctx context.Context
}

// newTab starts a browser that can reach nothing but 127.0.0.1.
func newTab(t *testing.T) *tab {
	program, err := exec.LookPath("chromium")
	if err != nil {
		t.Fatal(err)
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(program), chromedp.DisableGPU,
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.WindowSize(1280, 900), chromedp.WSURLReadTimeout(testproc.Patience),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("disable-features", "Translate,MediaRouter,OptimizationHints,NetworkTimeServiceQuerying,AutofillServerCommunication,DnsOverHttps"))
	for _, name := range []string{"disable-background-networking", "disable-component-update", "disable-domain-reliability", "no-pings", "no-proxy-server", "hide-scrollbars"} {
		options = append(options, chromedp.Flag(name, true))
	}
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return &tab{t, ctx}
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

// await waits until a JavaScript expression is true.
func (b *tab) await(format string, args ...any) {
	b.t.Helper()
	expression := fmt.Sprintf(format, args...)
	for deadline := time.Now().Add(testproc.Patience); ; time.Sleep(20 * time.Millisecond) {
		ok, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool]("Boolean("+expression+")"))
		if ok {
			return
		}
		if err != nil || time.Now().After(deadline) {
			text, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string]("document.body.innerText"))
			b.t.Fatalf("never true: %s (error: %v). The page says:\n%.3000s", expression, err, text)
		}
	}
}

// shows waits until the first element that a selector matches contains text.
func (b *tab) shows(selector, text string) {
	b.t.Helper()
	b.await("document.querySelector(%q)?.textContent.includes(%q)", selector, text)
}

// has waits until a selector matches n elements.
func (b *tab) has(n int, selector string) {
	b.t.Helper()
	b.await("document.querySelectorAll(%q).length === %d", selector, n)
}

func (b *tab) click(selector string) {
	b.t.Helper()
	b.await("document.querySelector(%q)", selector)
	b.do(chromedp.Click(chromedp.CSS(selector)))
}
