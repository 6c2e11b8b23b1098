// Package loop serves sockets one at a time, in the order in which their input arrives, as
// Redis does.
//
// The code for a connection is ordinary blocking code, run as a coroutine. [Conn.Read]
// suspends it until the loop finds input and gives it a turn. In each round the loop polls
// once, and then gives turns to:
//
//  1. the connections that have input, oldest input first;
//  2. those that called [Conn.AwaitEarlier] in the round before;
//  3. those that have called [Conn.AwaitRound] in this round;
//  4. the functions given to [Conn.Repeat], though not in every round while many sockets are busy.
//
// A coroutine that is about to block calls [Conn.Detach], and a new goroutine then carries
// on with the loop. A watchdog does the same for one that blocks without saying so.
package loop

import (
	"iter"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// spinFor is how long a busy loop polls before it sleeps. Waking it takes longer than
	// a client on the same machine needs to send its next request.
	spinFor = 100 * time.Microsecond
	// watchInterval is how often the watchdog looks. A turn that it finds twice is overdue.
	watchInterval = 500 * time.Millisecond
	// overdueInterval takes its place while a turn is overdue, since whatever holds that
	// one up is likely to hold up others.
	overdueInterval = 5 * time.Millisecond
)

// A request is what a task asks for when it ends a turn.
type request uint8

const (
	awaitInput request = iota
	awaitPoll
	awaitRound
	repeat
	exit
	// These two are only posted.
	begin
	signal
)

// A task is something that takes turns.
type task struct {
	resume func() request
	yield  func(request) bool // suspends a coroutine
	done   chan struct{}      // of a repeated function: closed when it is dropped

	ready  atomic.Bool // there may be input
	hungUp atomic.Bool // the peer has closed, and no further event will say so

	// The loop uses these between the task's turns, and the task may read first during one.
	waiting  bool   // for input
	lastTurn uint64 // the number of polls before its latest turn
	interval uint64 // the pacer's latest in which it had input
	first    bool   // all that arrived before its input has had its turn
}

type posting struct {
	task    *task
	request request
}

// A Loop gives turns to connections.
type Loop struct {
	poller  *poller
	stopped chan struct{}
	tasks   sync.WaitGroup

	running  atomic.Pointer[task] // whose turn it is; whoever clears it carries on with the loop
	turns    atomic.Uint64
	asleep   atomic.Bool
	hasPosts atomic.Bool
	closing  atomic.Bool

	watchdog *time.Timer
	watching atomic.Bool   // watchdog is set
	watched  atomic.Uint64 // turns, at its last look

	mu      sync.Mutex // guards the fields below
	posts   []posting
	sockets map[int32]*task
	overdue map[*task]struct{}

	// Only the goroutine that runs the loop uses these.
	queue     []*task // the turns of this round are queue[next:]
	next      int
	carried   []*task // have input left for the next round
	paused    []*task // await the next poll
	repeating []*task
	pacer     pacer
	repeated  bool // this round has queued them
	holding   bool // a task has awaited a poll since the round before
	polls     uint64
	busy      bool      // the last wait for input was short
	idleSince time.Time // zero unless the rounds since then have found nothing
	events    []event
}

// New starts a Loop.
func New() (*Loop, error) {
	p, err := newPoller()
	if err != nil {
		return nil, err
	}
	l := &Loop{poller: p, stopped: make(chan struct{}), sockets: map[int32]*task{}, overdue: map[*task]struct{}{}}
	l.watchdog = time.AfterFunc(time.Hour, l.watch)
	go l.run()
	return l, nil
}

// Close waits for every coroutine to return, and stops the loop.
func (l *Loop) Close() {
	l.tasks.Wait()
	l.mu.Lock()
	l.closing.Store(true)
	l.poller.wake()
	l.mu.Unlock()
	<-l.stopped
	l.watchdog.Stop()
	l.poller.close()
}

// start runs fn as the coroutine of t. Called during a turn, it gives t the next one.
func (l *Loop) start(t *task, fn func()) {
	l.tasks.Add(1)
	next, _ := iter.Pull(func(yield func(request) bool) {
		t.yield = yield
		fn()
	})
	t.resume = func() request {
		if r, more := next(); more {
			return r
		}
		l.tasks.Done()
		return exit
	}
	l.post(t, begin)
}

// post hands the loop a request from any goroutine.
func (l *Loop) post(t *task, r request) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if r != signal {
		delete(l.overdue, t)
	}
	if l.closing.Load() {
		t.drop()
		return
	}
	l.posts = append(l.posts, posting{t, r})
	if l.hasPosts.Store(true); l.asleep.Swap(false) {
		l.poller.wake()
	}
}

// interrupt makes a task that waits for input look at its socket again.
func (l *Loop) interrupt(t *task) { l.post(t, signal) }

func (t *task) drop() {
	if t.done != nil {
		close(t.done)
	}
}

// detach lets the loop go on without t, if it is t's turn.
func (l *Loop) detach(t *task) {
	if l.running.CompareAndSwap(t, nil) {
		go l.run()
	}
}

// run gives turns until the loop is closed, or a task detaches and so keeps this goroutine.
func (l *Loop) run() {
	for {
		if l.hasPosts.Load() {
			l.takePosts()
		}
		if l.next == len(l.queue) {
			if !l.repeated && len(l.repeating) > 0 && l.pacer.due(time.Now(), l.idleSince) {
				l.queue, l.repeating, l.repeated = append(l.queue, l.repeating...), l.repeating[:0], true
			} else if !l.startRound() {
				l.takePosts()
				for _, t := range slices.Concat(l.repeating, l.queue[l.next:]) {
					t.drop()
				}
				close(l.stopped)
				return
			}
			continue
		}
		t := l.queue[l.next]
		l.queue[l.next], l.next = nil, l.next+1
		t.first, t.lastTurn = t.first && !l.holding, l.polls
		l.turns.Add(1)
		if l.running.Store(t); !l.watching.Load() && !l.watching.Swap(true) {
			l.watchdog.Reset(watchInterval)
		}
		r := t.resume()
		if !l.running.CompareAndSwap(t, nil) {
			l.post(t, r)
			return
		}
		l.schedule(t, r)
	}
}

// schedule puts a task where its request says.
func (l *Loop) schedule(t *task, r request) {
	switch t.first = false; r {
	case awaitInput:
		if t.waiting = !t.ready.Load(); !t.waiting {
			l.carried = append(l.carried, t)
		}
	case awaitPoll:
		l.paused, l.holding = append(l.paused, t), true
	case awaitRound:
		l.queue = append(l.queue, t)
	case repeat:
		l.repeating = append(l.repeating, t)
	default:
		t.drop()
	}
}

func (l *Loop) takePosts() {
	l.mu.Lock()
	posts := l.posts
	l.posts = nil
	l.hasPosts.Store(false)
	l.mu.Unlock()
	var begun []*task
	for _, p := range posts {
		switch p.request {
		case begin:
			begun = append(begun, p.task)
		case signal:
			l.markReady(p.task, false)
		default:
			l.schedule(p.task, p.request)
		}
	}
	l.queue = slices.Insert(l.queue, l.next, begun...)
}

// markReady notes that t may have input, and gives it a turn if it waits for that.
func (l *Loop) markReady(t *task, first bool) {
	if t.ready.Store(true); t.waiting {
		t.waiting, t.first, l.queue = false, first, append(l.queue, t)
	}
}

// startRound polls and queues the turns of a round. It returns false if the loop is closed.
func (l *Loop) startRound() bool {
	l.queue, l.next, l.carried = append(l.queue[:0], l.carried...), 0, l.carried[:0]
	l.holding, l.repeated = len(l.paused) > 0, false
	if !l.poll(false) && len(l.queue)+len(l.paused) == 0 {
		l.idle()
	} else {
		l.idleSince = time.Time{}
	}
	l.queue, l.paused = append(l.queue, l.paused...), l.paused[:0]
	return !l.closing.Load()
}

// poll queues the tasks that have input, and reports whether there was any event.
func (l *Loop) poll(block bool) bool {
	l.polls++
	if l.events = l.poller.wait(l.events[:0], block); len(l.events) == 0 {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range l.events {
		if t := l.sockets[e.fd]; t != nil {
			if e.hungUp {
				t.hungUp.Store(true)
			}
			l.pacer.count(t)
			// Input that the task's last turn has read may have left an event behind, which
			// gives later input too early a place. A poll in between clears such an event.
			l.markReady(t, t.waiting && l.polls > t.lastTurn+1)
		}
	}
	return true
}

// idle is called in a round that has found nothing to do. A loop that has just been busy
// returns at once, to poll again and run the repeated functions. Any other sleeps.
func (l *Loop) idle() {
	if l.idleSince.IsZero() {
		l.idleSince = time.Now()
	}
	if l.busy && time.Since(l.idleSince) < spinFor {
		yieldProcessor()
		return
	}
	for _, t := range l.repeating {
		t.drop()
	}
	l.repeating = nil
	runtime.Gosched() // goroutines that the turns have woken would otherwise wait behind the system call
	if l.asleep.Store(true); !l.hasPosts.Load() && !l.closing.Load() {
		l.poll(true)
	}
	l.asleep.Store(false)
	l.busy, l.idleSince = time.Since(l.idleSince) < 2*spinFor, time.Time{}
}

// watch runs on the watchdog's timer, and detaches a task whose turn is overdue.
func (l *Loop) watch() {
	l.mu.Lock()
	defer l.mu.Unlock()
	t, turns := l.running.Load(), l.turns.Load()
	if stuck := l.watched.Swap(turns) == turns; stuck && t != nil && l.running.CompareAndSwap(t, nil) {
		l.overdue[t] = struct{}{}
		go l.run()
	} else if stuck && len(l.overdue) == 0 {
		// The loop is idle. Its next turn sets the timer again.
		if l.watching.Store(false); l.running.Load() == nil || l.watching.Swap(true) {
			return
		}
	}
	if l.closing.Load() {
		return
	} else if len(l.overdue) > 0 {
		l.watchdog.Reset(overdueInterval)
	} else {
		l.watchdog.Reset(watchInterval)
	}
}
