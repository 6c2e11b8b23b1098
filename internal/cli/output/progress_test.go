package output

import (
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/rlite"
)

func TestProgressIsDrawnAndErased(t *testing.T) {
	r, w := io.Pipe()
	errDone, seen := errors.New("done"), make(chan struct{})
	go func() {
		w.CloseWithError(showProgress(w, "copying", time.Millisecond, func(progress rlite.Progress) error {
			progress(0, 0)
			progress(1<<40, 2<<40)
			<-seen
			return errDone
		}))
	}()
	for buf := make([]byte, 100); ; {
		n, _ := r.Read(buf)
		if string(buf[:n]) == "\rcopying [###############               ]  50%" {
			break
		}
	}
	close(seen)
	if rest, err := io.ReadAll(r); !errors.Is(err, errDone) || !strings.HasSuffix(string(rest), "\r"+eraseLine) {
		t.Errorf("ended with %q, %v", rest, err)
	}
}
