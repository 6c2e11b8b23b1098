package cli

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"runtime"
	"sort"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// maxReserved is the most items in one reservation. It bounds how many can be
// delivered twice if the command is killed between writing and confirming them.
const maxReserved = 256

// A queueReader is one run of "queue get". It reserves items, writes them out, and
// confirms those that were written. It reserves only when its output has room, so
// that a slow reader does not keep items from other consumers.
type queueReader struct {
	sink    *output.Sink
	printer *output.Printer // prints into text
	text    bytes.Buffer    // the formatted items of one reservation
	count   int
	limit   waitLimit
}

func newQueueGetCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get NAME",
		Short: "Print items until the queue is closed and empty",
		Long: `Take items and print them, one a line, until the queue is closed and empty.

An item leaves the queue only once it has been written out. What a pipe has
accepted counts as written, so use --count rather than "| head". With --count,
the exit status is 3 if the queue ended before the first item.

If the program that reads the pipe fails, the items in the pipe are lost. Use
"rlite queue run" instead, which consumes an item only when its command succeeds.`,
		Example: `  rlite queue get jobs
  while job=$(rlite queue get jobs --count 1); do echo "doing $job"; done`,
		Args: usage.Operands("NAME"),
	}
	r := &queueReader{sink: a.stdout.Sink, printer: a.newPrinter(cmd)}
	r.printer.Out = &output.Stream{Writer: bufio.NewWriter(&r.text)}
	cmd.Flags().Var((*flags.Count)(&r.count), "count", "exit after this many items")
	r.limit.addFlags(cmd, "exit with status 3 after this long without an item", "exit once the queue is empty, with status 3 if it had no item")
	cmd.RunE = a.onQueue(func(ctx context.Context, q *queue.Queue, _ []string) error {
		a.stopWhenOutputCloses()
		return r.run(ctx, q)
	})
	return cmd
}

func (r *queueReader) run(ctx context.Context, q *queue.Queue) error {
	for total, limit := 0, 1; r.count == 0 || total < r.count; {
		if r.count > 0 {
			limit = min(limit, r.count-total)
		}
		held, err := r.reserve(ctx, q, limit)
		if err != nil {
			return endOfItems(err, total, r.count > 0 || r.limit.noWait)
		}
		written, writeErr := r.write(held.Items)
		if err := held.ConfirmFirst(ctx, written); err != nil {
			return err
		}
		if writeErr != nil {
			return writeErr
		}
		total, limit = total+written, min(2*written, maxReserved)
	}
	return nil
}

// reserve waits for room in the output, and then for items.
func (r *queueReader) reserve(ctx context.Context, q *queue.Queue, limit int) (*queue.Reservation, error) {
	for ctx.Err() == nil && !r.sink.Writable(100*time.Millisecond) {
	}
	return reserveWithin(ctx, q, limit, r.limit)
}

// pipeBuffer returns PIPE_BUF, the size of the largest atomic write to a pipe.
func pipeBuffer() int {
	if runtime.GOOS == "linux" {
		return 4096
	}
	return 512
}

// write prints the first item, and as many more as the output takes without blocking.
// It returns how many items were written in full. Only the first write can block, so a
// program that exits while blocked leaves no item written but unconfirmed.
func (r *queueReader) write(items [][]byte) (done int, err error) {
	r.text.Reset()
	ends := make([]int, len(items))
	for i, item := range items {
		if err := errors.Join(r.printer.Payload(item), r.printer.Out.Flush()); err != nil {
			return 0, err
		}
		ends[i] = r.text.Len()
	}
	itemsWithin := func(size int) int { return sort.SearchInts(ends, size+1) }
	for at := 0; done < len(items) && err == nil; done = itemsWithin(at) {
		upTo := itemsWithin(at + pipeBuffer())
		if done > 0 && (upTo == done || !r.sink.Writable(0)) {
			break
		}
		var n int
		n, err = r.sink.Write(r.text.Bytes()[at:ends[max(upTo, 1)-1]])
		at += n
	}
	return done, err
}
