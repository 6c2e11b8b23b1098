package wake_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
)

// newEndpoint returns an endpoint, the path of its FIFO, and another hub on its journal.
func newEndpoint(t *testing.T) (e *wake.Endpoint, path string, other *wake.Hub) {
	dir, j := t.TempDir(), dbtest.Must(journal.NewPrivate(nil, journal.MinSize))
	host := wake.Host{
		Prefix:   filepath.Join(dir, "fifo."),
		FileInfo: func() fs.FileInfo { return dbtest.Must(os.Stat(dir)) },
		Guard:    func(fn func() error) error { return fn() },
	}
	own, other, e := wake.NewHub(j, host), wake.NewHub(j, host), new(wake.Endpoint)
	dbtest.OK(e.Open(own, nil))
	dbtest.OK(e.Repair())
	t.Cleanup(func() {
		own.Close()
		other.Close()
		j.Close()
	})
	return e, host.Prefix + e.Address().ID.String(), other
}

func TestWakingADeadSleeperRaisesNoSignal(t *testing.T) {
	e, _, other := newEndpoint(t)
	other.WakeAddress(e.Address())
	dbtest.OK(e.Close())
	e.Slot().ID[0].Store(e.Address().Tag()) // a killed process leaves its slot taken
	dbtest.WantNoSIGPIPE(t, func() { other.WakeAddress(e.Address()) })
}

// No maintenance tick runs here, so only the waker can end the wait.
func TestWakerFollowsARepairedFIFO(t *testing.T) {
	e, path, other := newEndpoint(t)
	other.WakeAddress(e.Address())
	dbtest.OK(os.Remove(path))
	dbtest.OK(e.Repair())
	woken := false
	_, err := e.Wait(t.Context(), time.Now().Add(time.Minute), func() bool {
		if woken || !e.Sleeping() {
			return woken
		}
		woken = true
		dbtest.WantNoSIGPIPE(t, func() { other.WakeAddress(e.Address()) })
		return false
	})
	dbtest.WantError(t, err, nil)
}
