package output

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/rlite"
)

const (
	progressInterval = 100 * time.Millisecond
	progressWidth    = 30
)

// WithProgress runs a long operation, with a progress bar on stderr if that is a
// terminal.
func WithProgress(ctx context.Context, stderr *os.File, label string, operation func(context.Context, rlite.Progress) error) error {
	if !IsTerminal(stderr) {
		return operation(ctx, nil)
	}
	return showProgress(stderr, label, progressInterval, func(progress rlite.Progress) error {
		return operation(ctx, progress)
	})
}

// showProgress draws a bar on w at each interval until operation returns, and
// then erases it. The operation may hold the write lock while it reports, so it
// is never made to wait for the terminal.
func showProgress(w io.Writer, label string, interval time.Duration, operation func(rlite.Progress) error) error {
	var permille atomic.Int64
	result := make(chan error)
	go func() {
		result <- operation(func(done, total int64) {
			if total > 0 {
				permille.Store(1000 * min(max(done, 0), total) / total)
			}
		})
	}()
	erase := ""
	for ticks := time.Tick(interval); ; {
		select {
		case err := <-result:
			fmt.Fprint(w, erase)
			return err
		case <-ticks:
			n := int(permille.Load())
			fmt.Fprintf(w, "\r%s [%-*s] %3d%%", label, progressWidth, strings.Repeat("#", n*progressWidth/1000), n/10)
			erase = "\r" + eraseLine
		}
	}
}
