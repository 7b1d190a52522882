package process

import (
	"cmp"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/target"
)

// An occurrence is why a thread is stopped.
type occurrence struct {
	target.Event
	// info is the signal that was taken from the thread, if any.
	info *siginfo
	// written is what GDB has put in place of info, as it does after calling a function.
	written *siginfo
}

// shown returns the siginfo that GDB sees and can have delivered, or nil.
func (o *occurrence) shown() *siginfo { return cmp.Or(o.written, o.info) }

// unwatched is in force for threads of which nobody is told.
var unwatched = target.Settings{Pass: ^target.Signals(0)}

// watched returns what GDB wants to know of the thread.
func (t *thread) watched() *target.Settings {
	if t.d.unattended || t.process.hidden {
		return &unwatched
	}
	return &t.d.settings
}

// post keeps a stopped thread from going on until GDB has been told of the event.
func (t *thread) post(e target.Event) {
	e.Thread = t.id()
	t.pending, t.d.news = &occurrence{Event: e}, true
}

// dropPending gives up on telling GDB.
func (t *thread) dropPending() {
	o := t.pending
	if o == nil {
		return
	}
	t.pending = nil
	t.keepSignal(o)
	t.d.disown(o.Event)
}

// disown lets the child process go, if there is one, of an event that GDB will never hear of.
func (d *debugger) disown(e target.Event) {
	if child := d.processes[e.Child.PID]; child != nil && e.Kind != target.Cloned {
		child.hidden = true
		d.chores = append(d.chores, func() { _ = d.detach(child) })
	}
}

// report queues the events that GDB can take now.
func (d *debugger) report() {
	d.news = false
	switch {
	case d.unattended || d.settings.NonStop:
		for _, t := range d.visible() {
			if t.pending != nil && t.action != nil {
				t.settle()
				d.announce(t)
			}
		}
		d.queue(d.ends...)
		d.ends = nil
		if d.awaited && !d.unattended && d.settings.NoResumed && d.stalled() {
			d.awaited = false
			d.queue(target.Event{Kind: target.NoneResumed})
		}
	case d.awaited:
		d.reportOne()
	}
}

// reportOne stops the world for one event, if there is any.
func (d *debugger) reportOne() {
	eventful := func(t *thread) bool { return t.pending != nil && t.action != nil && !t.process.hidden }
	if len(d.ends) == 0 && len(d.live(eventful)) == 0 {
		if d.settings.NoResumed && d.stalled() {
			d.awaited = false
			d.queue(target.Event{Kind: target.NoneResumed})
		}
		return
	}
	threads := d.halt(func(t *thread) bool { return !t.process.hidden })
	candidates := d.live(eventful)
	switch {
	case len(d.ends) > 0:
		d.queue(d.ends[0])
		d.ends = d.ends[1:]
	case len(candidates) == 0: // it died meanwhile
		return
	default:
		// GDB waits for the thread that it steps. The others take turns.
		d.announce(slices.MinFunc(candidates, func(a, b *thread) int {
			return cmp.Or(int(b.action.Kind)-int(a.action.Kind), a.reported-b.reported)
		}))
	}
	for _, t := range threads {
		t.action = nil
	}
	d.awaited = false
}

// announce reports a settled thread's pending event, and holds the thread.
func (d *debugger) announce(t *thread) {
	if t.pending == nil {
		return
	}
	d.serial++
	t.last, t.pending, t.action, t.reported = *t.pending, nil, nil, d.serial
	d.interrupting = d.interrupting && t.last.Signal != unix.SIGINT
	if run := t.space().run; run != nil {
		run.followModules()
	}
	d.queue(t.last.Event)
}

// stalled reports whether no event can come, because all threads that were resumed have exited.
func (d *debugger) stalled() bool {
	threads := d.visible()
	if slices.ContainsFunc(threads, func(t *thread) bool { return t.action != nil }) || d.resumed == nil || !d.resumed.gone {
		return false
	}
	// The exit itself comes first. That of a leader comes only with its process's.
	if t := d.resumed; d.exiting() || d.threads[t.tid] == t && t.tid != t.process.pid {
		return false
	}
	// If the whole process is exiting, the held threads are being killed, and its exit will come.
	return slices.ContainsFunc(threads, func(t *thread) bool {
		info := t.siginfo()
		return info.signal() != 0 && info.code()>>8 != unix.PTRACE_EVENT_EXIT
	})
}

func (d *debugger) queue(events ...target.Event) {
	if len(events) == 0 {
		return
	}
	d.mu.Lock()
	d.events = append(d.events, events...)
	d.mu.Unlock()
	select {
	case d.wake <- struct{}{}:
	default:
	}
}

func (d *debugger) Wake() <-chan struct{} { return d.wake }

func (d *debugger) NextEvent() (e target.Event, ok bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if ok = len(d.events) > 0; ok {
		e, d.events = d.events[0], d.events[1:]
	}
	return e, ok
}

func (d *debugger) isQueued(t *thread) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.ContainsFunc(d.events, func(e target.Event) bool { return e.Thread == t.id() })
}

// dropQueued drops the queued events that match.
func (d *debugger) dropQueued(match func(target.Event) bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.events = slices.DeleteFunc(d.events, func(e target.Event) bool {
		if !match(e) {
			return false
		}
		d.disown(e)
		return true
	})
}

func isStop(e target.Event) bool { return e.Kind != target.Exited && e.Kind != target.Terminated }

func (d *debugger) Stops() (stops []target.Event) {
	_ = d.do(func() error {
		d.unattended, d.awaited, d.interrupting = false, false, false
		d.dropQueued(isStop)
		if !d.settings.NonStop {
			for _, t := range d.halt(func(t *thread) bool { return !t.process.hidden }) {
				t.action = nil
			}
		}
		d.queue(slices.DeleteFunc(d.ends, isStop)...)
		d.ends = nil
		held := slices.DeleteFunc(d.visible(), func(t *thread) bool { return t.action != nil })
		slices.SortStableFunc(held, func(a, b *thread) int { return b.reported - a.reported })
		for _, t := range held {
			t.last.Thread = t.id()
			stops = append(stops, t.last.Event)
		}
		return nil
	})
	return stops
}
