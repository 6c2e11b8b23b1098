package cli

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/report"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite"
)

func init() { register(groupDatabase, newTopCommand) }

// A top is one run of the top command.
type top struct {
	app      *app
	interval time.Duration
	count    int
	db       *rlite.DB
}

func newTopCommand(a *app) *cobra.Command {
	t := &top{app: a, interval: time.Second}
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Watch the database live, with rates",
		Long: `Show what info shows, refreshed at an interval and with rates. Press q to quit.
Into a pipe or a file, the pages follow one another.`,
		Example: `  rlite top
  rlite top --interval 10s --count 6 > minute.txt`,
		Args: usage.Operands(),
		RunE: a.inspecting(func(ctx context.Context, db *rlite.DB, _ []string) error {
			a.stopWhenOutputCloses()
			t.db = db
			return untilStopped(ctx, t.watch(ctx))
		}),
	}
	cmd.Flags().Var((*flags.Duration)(&t.interval), "interval", "time between pages")
	cmd.Flags().Var((*flags.Count)(&t.count), "count", "print this many pages, one after another, and exit")
	return cmd
}

func (t *top) watch(ctx context.Context) error {
	show := t.printPage
	resized := make(chan os.Signal, 1)
	if t.app.stdout.Terminal && t.count == 0 && os.Getenv("TERM") != "dumb" {
		leave, err := t.app.stdout.EnterScreen(t.app.stdin, func() { t.app.stop(exit.Silent(exit.StatusDone)) })
		if err != nil {
			return err
		}
		defer leave()
		signal.Notify(resized, syscall.SIGWINCH)
		defer signal.Stop(resized)
		show = t.drawPage
	}
	ticks := time.Tick(t.interval)
	var page *report.Page
	for n := 1; ; n++ {
		info, err := t.db.Info(ctx)
		if err != nil {
			return err
		}
		page = report.Overview(&info, time.Now(), true, page)
		if err := show(page); err != nil || n == t.count {
			return err
		}
		for due := false; !due; {
			select {
			case <-ticks:
				due = true
			case <-resized: // redraw the same page: rates over a short interval would be noisy
				if err := show(page); err != nil {
					return err
				}
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
}

func (t *top) printPage(page *report.Page) error {
	fmt.Fprintf(t.app.stdout, "%s\n%s\n\n", page.Time.Format(time.DateTime), strings.Join(page.Lines(0), "\n"))
	return t.app.stdout.Flush()
}

func (t *top) drawPage(page *report.Page) error {
	title := fmt.Sprintf("rlite top  %s  every %v  q quits", page.Time.Format(time.TimeOnly), t.interval)
	width, height := t.app.stdout.ScreenSize()
	return t.app.stdout.DrawScreen(append([]string{title, ""}, page.Lines(max(height-2, 1))...), width)
}
