package report

import (
	"fmt"
	"strings"

	"github.com/rlitego/rlite-go/rlite/lock"
)

// Lock adds the holders and waiters of one mutex or semaphore to p.
func Lock(p *Page, info lock.Info) {
	p.fact("name", "%s", info.Name)
	p.fact("slots", "%s", slotsOf(info))
	p.fact("held", "%d", len(info.Holders))
	p.fact("waiting", "%d", len(info.Waiters))
	holders, waiters := p.table("SLOT", "PID", "AGE", "TOKEN", "STATE"), p.table("WAITER", "PID", "AGE")
	for _, h := range info.Holders {
		state := "held"
		if h.Removed {
			state = "removed"
		}
		holders.row(h.Slot, h.PID, p.age(h.Since), h.Token, state)
	}
	for i, w := range info.Waiters {
		waiters.row(i+1, w.PID, p.age(w.Since))
	}
}

func slotsOf(info lock.Info) string {
	if info.Deleted {
		return "deleted"
	}
	return fmt.Sprint(info.Slots)
}

// Locks adds a table of mutexes and semaphores to p.
func Locks(p *Page, all []lock.Info) {
	t := p.table("LOCK", "KIND", "SLOTS", "HELD", "WAITING", "HOLDERS")
	for _, l := range all {
		pids := []string{"-"}
		for i, h := range l.Holders {
			pids = append(pids[:i], fmt.Sprint(h.PID))
		}
		t.row(l.Name, l.Kind, slotsOf(l), len(l.Holders), len(l.Waiters), strings.Join(pids, ", "))
	}
}
