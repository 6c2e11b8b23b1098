package wake

import (
	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/sys/rawcall"
)

// A waker is the open FIFO of another handle's endpoint. Unlike a fifo.Waker it holds the
// reading end too, so that a plain write never raises SIGPIPE. A write therefore succeeds even
// if the sleeper has gone, and only the slot tells that the waker is out of date.
type waker struct {
	addr    Address
	repairs uint32 // Slot.Repairs from before the FIFO was opened
	fd      int
}

func (h *Hub) openWaker(addr Address, repairs uint32) (waker, error) {
	fd, err := rawcall.OpenFIFO(h.host.Prefix+addr.ID.String(), unix.O_RDWR)
	return waker{addr, repairs, fd}, err
}

func (w waker) wake() error { return rawcall.Wake(w.fd) }

func (w waker) close() { _ = unix.Close(w.fd) }
