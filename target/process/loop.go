package process

import (
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// kickSignal interrupts the loop's wait4. Waiting there, and not for SIGCHLD, halves the cost of a trap.
const kickSignal = unix.Signal(40)

var errClosed = errors.New("the server is shutting down")

var prepareSignals = sync.OnceFunc(func() {
	changeSignalFlags(kickSignal, 0, saRestart)
	changeSignalFlags(unix.SIGCHLD, saNoChildStop, 0)
})

// loop is the state of the thread that makes all ptrace calls.
type loop struct {
	tid      int
	requests chan func()
	// taken counts the requests that the loop has begun. caller admits one at a time.
	taken   atomic.Uint64
	caller  sync.Mutex
	waiting atomic.Bool
	closed  bool

	// brisk says that the last stop came within briskGap.
	brisk bool
	// backlog has the stops that came while the loop waited for another thread's.
	backlog []waited
	// newborn has the first stops of children whose parent has yet to tell of them.
	newborn map[int]unix.WaitStatus
	// ready has the stopped threads that may be able to go on.
	ready []*thread
	// overdue is the thread that awaitStop is to interrupt, if any.
	overdue atomic.Pointer[thread]
	// chores are changes that cannot be made where the need for them is seen.
	chores []func()
}

type waited struct {
	tid    int
	status unix.WaitStatus
}

func (d *debugger) start() {
	prepareSignals()
	d.requests, d.newborn = make(chan func(), 1), map[int]unix.WaitStatus{}
	started := make(chan struct{})
	go func() {
		runtime.LockOSThread() // for good: its end detaches whatever Close could not
		d.tid = unix.Gettid()
		_ = unix.PthreadSigmask(unix.SIG_UNBLOCK, &unix.Sigset_t{Val: [16]uint64{bit(kickSignal)}}, nil)
		close(started)
		d.serve()
	}()
	<-started
}

// do runs f on the loop.
func (d *debugger) do(f func() error) error {
	d.caller.Lock()
	defer d.caller.Unlock()
	if d.closed {
		return errClosed
	}
	done, taken := make(chan error, 1), d.taken.Load()
	d.requests <- func() {
		err := errClosed
		defer func() { done <- err }()
		d.shielded(func() { err = f() })
	}
	// A kick that comes just before the wait4 is lost, so it is repeated.
	for d.taken.Load() == taken && d.waiting.Load() {
		_ = unix.Tgkill(unix.Getpid(), d.tid, kickSignal)
		select {
		case err := <-done:
			return err
		case <-time.After(time.Millisecond):
		}
	}
	return <-done
}

// shielded runs f. If that panics, it frees the programs before the panic goes on.
func (d *debugger) shielded(f func()) {
	defer func() {
		if cause := recover(); cause != nil {
			stack := debug.Stack()
			_ = d.releaseAll()
			panic(fmt.Sprintf("%v\n%s", cause, stack))
		}
	}()
	f()
}

func (d *debugger) serve() {
	for {
		var request func()
		d.shielded(func() { request = d.nextRequest() })
		if request == nil {
			return
		}
		d.taken.Add(1)
		request()
	}
}

// nextRequest serves the programs until a request comes. It returns nil after Close.
func (d *debugger) nextRequest() func() {
	for {
		d.advance()
		d.waiting.Store(true)
		select {
		case request := <-d.requests:
			d.waiting.Store(false)
			return request
		default:
		}
		w, err := d.idle()
		d.waiting.Store(false)
		if errors.Is(err, unix.ECHILD) {
			return <-d.requests
		}
		for err == nil && w.tid != 0 {
			d.collect(w)
			if len(d.threads) < 2 {
				break
			}
			// Linux always names the same thread first, which could starve the others.
			w, err = d.nextStop(unix.WNOHANG)
		}
	}
}

// briskGap is the time between stops up to which the loop polls for the next. Sleeping and
// being woken takes longer than all else that a trap costs.
const briskGap = 60 * time.Microsecond

// idle waits for a stop. It may also return with none, if a request has come.
func (d *debugger) idle() (w waited, err error) {
	start := time.Now()
	for d.brisk && time.Since(start) < briskGap {
		if w, err = d.nextStop(unix.WNOHANG); w.tid != 0 || err != nil || len(d.requests) > 0 {
			return w, err
		}
		yield() // the program may be waiting for this processor
	}
	w, err = d.nextStop(0)
	d.brisk = err == nil && time.Since(start) < briskGap
	return w, err
}

func (d *debugger) nextStop(flags int) (w waited, err error) {
	if len(d.backlog) > 0 {
		w, d.backlog = d.backlog[0], d.backlog[1:]
		return w, nil
	}
	return wait(-1, flags)
}

func wait(tid, flags int) (w waited, err error) {
	w.tid, err = unix.Wait4(tid, &w.status, flags|unix.WALL|unix.WNOTHREAD, nil)
	return w, err
}

// advance does all that can be done without waiting.
func (d *debugger) advance() {
	for len(d.chores) > 0 || d.news || len(d.ready) > 0 {
		for len(d.chores) > 0 {
			chore := d.chores[0]
			d.chores = d.chores[1:]
			chore()
		}
		if d.news {
			d.report()
		}
		ready := d.ready
		d.ready = nil
		for _, t := range ready {
			t.listed = false
			t.proceed()
		}
	}
}

// collectUntil handles stops, and sends no thread on, until done holds.
func (d *debugger) collectUntil(done func() bool) {
	for !done() {
		switch w, err := d.nextStop(0); {
		case err == nil:
			d.collect(w)
		case !errors.Is(err, unix.EINTR):
			return
		}
	}
}

// awaitStop waits for one thread, and reports false if it died. Exits of others are
// handled meanwhile, because an exit or exec of the whole process waits for them.
func (d *debugger) awaitStop(t *thread) (unix.WaitStatus, bool) {
	for !t.gone {
		w, err := wait(-1, 0)
		switch {
		case errors.Is(err, unix.EINTR):
			if d.overdue.Load() == t {
				_ = ptrace(unix.PTRACE_INTERRUPT, t.tid, 0, 0)
			}
		case err != nil:
			t.retire()
		case !w.status.Stopped() || eventOf(w.status) == unix.PTRACE_EVENT_EXIT:
			d.collect(w)
		case w.tid != t.tid:
			d.backlog = append(d.backlog, w)
		case eventOf(w.status) == unix.PTRACE_EVENT_EXEC: // another thread has taken this one's number
			d.backlog = append(d.backlog, w)
			t.retire()
		default:
			return w.status, true
		}
	}
	return 0, false
}

// interruptAfter bounds an awaitStop for a thread, until stop is called.
func (d *debugger) interruptAfter(t *thread, limit time.Duration) (stop func()) {
	var stopped atomic.Bool
	timer := time.AfterFunc(limit, func() {
		defer d.overdue.CompareAndSwap(t, nil)
		for ; !stopped.Load(); time.Sleep(time.Millisecond) {
			d.overdue.Store(t)
			_ = unix.Tgkill(unix.Getpid(), d.tid, kickSignal)
		}
	})
	return func() {
		timer.Stop()
		stopped.Store(true)
	}
}

// halt stops and settles the threads that keep accepts, and returns them.
// Those that GDB has resumed go on at the next advance.
func (d *debugger) halt(keep func(*thread) bool) []*thread {
	for {
		var running []*thread
		threads := d.live(keep)
		for _, t := range threads {
			if t.running {
				_ = ptrace(unix.PTRACE_INTERRUPT, t.tid, 0, 0)
				running = append(running, t)
			}
		}
		if len(running) == 0 {
			for _, t := range threads {
				t.settle()
			}
			return d.live(keep)
		}
		for _, t := range running {
			d.collectUntil(func() bool { return !t.running || t.gone })
			if t.running {
				t.retire()
			}
		}
	}
}
