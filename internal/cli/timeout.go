package cli

import (
	"context"
	"errors"
	"time"

	"github.com/rlitego/rlite-go/internal/cli/exit"
)

// callWithin calls wait with a timeout, or with none if timeout is zero. If the time
// runs out, the error has [exit.StatusNothing] and says that there was no what, such
// as "item".
func callWithin[T any](ctx context.Context, timeout time.Duration, what string, wait func(context.Context) (T, error)) (T, error) {
	if timeout == 0 {
		return wait(ctx)
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	value, err := wait(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		err = exit.Nothingf("timed out: no %s for %v", what, timeout)
	}
	return value, err
}
