package store

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/rlitego/rlite-go/fifo"
	"github.com/rlitego/rlite-go/gc"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// A post is where something in this handle sleeps: a slot, a FIFO and a lock
// file. Each inbox has one, and all other waits of a handle share one.
type post struct {
	s    *Store
	addr Address
	slot *journal.Slot
	// overdue reports whether the sleeper has work that no wake-up announced.
	overdue func() bool

	// turn is held by the one goroutine that may use the slot's flag and sleep.
	// It also guards watched, the context whose end wakes the sleeper.
	turn    chan struct{}
	watched <-chan struct{}
	unwatch func() bool
	// reading is held by the one goroutine that may move the slot's cursor.
	reading sync.Mutex
	closed  atomic.Bool
	done    chan struct{}

	mu   sync.Mutex // guards lock, and the replacing of fifo
	fifo atomic.Pointer[fifo.Sleeper]
	lock *gc.Lock
}

// posts is a handle's own posts, and its open ways to other handles' posts.
type posts struct {
	mu     sync.Mutex // guards all fields
	own    map[uint32]*post
	wakers map[uint32]waker
	closed bool
}

type waker struct {
	addr Address
	*fifo.Waker
}

// maxWakers bounds the descriptors kept open to other processes' FIFOs.
const maxWakers = 2048

// open gives p its slot and files. The slot comes first, so that no file is ever
// without something that leads a sweep to it.
func (p *post) open(tx *Tx, overdue func() bool) {
	s := tx.s
	i, err := s.j.FreeSlot()
	must(err)
	p.s, p.addr, p.slot, p.overdue = s, newAddress(i), &s.j.Slots()[i], overdue
	p.turn, p.done = make(chan struct{}, 1), make(chan struct{})
	p.addr.occupy(p.slot, s.Self())
	failpoint.Hit("subscribe.slot")
	if err = p.repair(); err == nil {
		err = s.posts.add(p)
	}
	if err != nil {
		_ = p.closeFiles()
		p.slot.ID[0].Store(0)
	}
	must(err)
}

// repair creates the post's files, or those that someone has deleted.
func (p *post) repair() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed.Load() {
		return nil
	}
	path, like := p.s.sibling(p.addr.ID.String()), p.s.like()
	if old := p.lock; old == nil || !old.Reachable() {
		lock, err := displacing(path+lockSuffix, like, gc.Hold)
		if err != nil {
			return err
		}
		if p.lock = lock; old != nil {
			_ = old.Release()
		}
	}
	failpoint.Hit("subscribe.locked")
	if old := p.fifo.Load(); old == nil || !old.Reachable() {
		sleeper, err := displacing(path, like, fifo.Create)
		if err != nil {
			return err
		}
		if p.fifo.Store(sleeper); old != nil {
			_ = old.Close() // its sleeper looks again and moves to the new one
		}
	}
	failpoint.Hit("subscribe.fifo")
	return nil
}

// displacing calls create, after renaming whatever is in its way.
func displacing[T any](path string, like fs.FileInfo, create func(string, fs.FileInfo) (T, error)) (T, error) {
	made, err := create(path, like)
	if errors.Is(err, fs.ErrExist) && os.Rename(path, path+"~") == nil {
		return create(path, like)
	}
	return made, err
}

func (p *post) wake() { p.fifo.Load().Wake() }

// wakeAtEndOf outlasts the call, so that a loop on one context allocates once.
func (p *post) wakeAtEndOf(ctx context.Context) {
	if done := ctx.Done(); done != nil && done != p.watched {
		if p.unwatch != nil {
			p.unwatch()
		}
		p.watched, p.unwatch = done, context.AfterFunc(ctx, p.wake)
	}
}

func (p *post) closeFiles() (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if sleeper := p.fifo.Load(); sleeper != nil {
		err = sleeper.Close()
	}
	failpoint.Hit("close.fifo")
	if p.lock != nil {
		err = errors.Join(err, p.lock.Release())
	}
	return err
}

// close needs no write lock, so it works behind a stopped process.
func (p *post) close() (err error) {
	if p.closed.Swap(true) {
		return nil
	}
	s := p.s
	defer s.catch(&err, debug.SetPanicOnFault(true))
	close(p.done)
	err = p.closeFiles()
	s.posts.remove(p)
	if s.j.Closed() {
		return err
	}
	// The slot may be someone else's as soon as it is free: see its users out.
	p.turn <- struct{}{}
	if p.unwatch != nil {
		p.unwatch()
	}
	p.reading.Lock()
	defer p.reading.Unlock()
	p.slot.ID[0].Store(0)
	s.signal(p.addr.Room())
	return err
}

func (ps *posts) add(p *post) error {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if ps.closed {
		return ErrClosed
	}
	if ps.own == nil {
		ps.own = map[uint32]*post{}
	}
	ps.own[p.addr.Slot] = p
	return nil
}

func (ps *posts) remove(p *post) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	delete(ps.own, p.addr.Slot)
}

func (ps *posts) all() []*post {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return slices.Collect(maps.Values(ps.own))
}

func (ps *posts) closeAll() {
	ps.mu.Lock()
	ps.closed = true
	ps.mu.Unlock()
	for _, p := range ps.all() {
		_ = p.close() // a file left behind is swept later
	}
	ps.closeWakers(nil)
}

// closeWakers closes the ways to posts that no longer have their slot.
func (ps *posts) closeWakers(slots []journal.Slot) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for i, w := range ps.wakers {
		if w.addr.live(slots) == nil {
			_ = w.Close()
			delete(ps.wakers, i)
		}
	}
}

var ringPool = sync.Pool{New: func() any { return new([]uint32) }}

func addRing(rings *[]uint32, slot uint32) *[]uint32 {
	if rings == nil {
		rings = ringPool.Get().(*[]uint32)
	}
	*rings = append(*rings, slot)
	return rings
}

// ring wakes the sleepers whose flags the caller has cleared. One that cannot be
// reached finds its work at its next look.
func (s *Store) ring(rings *[]uint32) {
	failpoint.Hit("wake.cleared")
	for _, slot := range *rings {
		if addr, used := addressAt(s.j.Slots(), slot); used {
			s.wake(addr)
		}
	}
	failpoint.Hit("wake.done")
	*rings = (*rings)[:0]
	ringPool.Put(rings)
}

func (s *Store) wake(addr Address) {
	ps := &s.posts
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if p := ps.own[addr.Slot]; p != nil {
		p.wake()
		return
	}
	if w, ok := ps.wakers[addr.Slot]; ok {
		if w.addr == addr && w.Wake() == nil {
			return
		}
		_ = w.Close()
		delete(ps.wakers, addr.Slot)
	}
	w, err := fifo.Open(s.sibling(addr.ID.String()))
	if err != nil {
		return
	}
	if w.Wake() != nil || ps.closed || len(ps.wakers) >= maxWakers {
		_ = w.Close()
		return
	}
	if ps.wakers == nil {
		ps.wakers = map[uint32]waker{}
	}
	ps.wakers[addr.Slot] = waker{addr, w}
}
