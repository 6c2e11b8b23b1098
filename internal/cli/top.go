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

	"github.com/rlitego/rlite-go/rlite"
)

func init() { register(groupDatabase, newTopCommand) }

// A top is one run of the top command.
type top struct {
	app      *app
	interval time.Duration
	count    int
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
		Args: operands(),
		RunE: a.onExisting(func(ctx context.Context, db *rlite.DB, _ []string) error {
			a.stopWhenOutputCloses()
			return untilStopped(ctx, t.watch(ctx, db))
		}),
	}
	cmd.Flags().Var((*durationValue)(&t.interval), "interval", "time between pages")
	cmd.Flags().Var((*countValue)(&t.count), "count", "print this many pages, one after another, and exit")
	return cmd
}

func (t *top) watch(ctx context.Context, db *rlite.DB) error {
	show := t.printPage
	resized := make(chan os.Signal, 1)
	if t.app.stdout.terminal && t.count == 0 && os.Getenv("TERM") != "dumb" {
		leave, err := t.app.enterScreen()
		if err != nil {
			return err
		}
		defer leave()
		signal.Notify(resized, syscall.SIGWINCH)
		defer signal.Stop(resized)
		show = t.drawPage
	}
	ticks := time.Tick(t.interval)
	var page *report
	for n := 1; ; n++ {
		info, err := db.Info(ctx)
		if err != nil {
			return err
		}
		page = newReport(&info, time.Now(), true, page)
		if err := show(page); err != nil || n == t.count {
			return err
		}
		for due := false; !due; {
			select {
			case <-ticks:
				due = true
			case <-resized: // the same page, as rates over a moment mean little
				if err := show(page); err != nil {
					return err
				}
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
}

func (t *top) printPage(page *report) error {
	fmt.Fprintf(t.app.stdout, "%s\n%s\n\n", page.now.Format(time.DateTime), strings.Join(page.lines(0), "\n"))
	return t.app.stdout.Flush()
}

func (t *top) drawPage(page *report) error {
	title := fmt.Sprintf("rlite top  %s  every %v  q quits", page.now.Format(time.TimeOnly), t.interval)
	width, height := t.app.screenSize()
	return t.app.drawScreen(append([]string{title, ""}, page.lines(max(height-2, 1))...), width)
}
